from craft_stream.market.sequence import MissingTrades, Sequencer
from craft_stream.market.ticks import Trade
from craft_stream.market.times import MINUTE


def admitted(sequencer, *ids, time=0):
    return [t.id for t in sequencer.admit([Trade("A", time + n, 1.0, 1.0, n) for n in ids])]


def test_repeats_are_dropped_and_disorder_is_no_hole():
    sequencer = Sequencer()
    assert admitted(sequencer, 5, 4, 7, 7, 6, 5, 8) == [5, 4, 7, 6, 8]
    assert sequencer.holes() == []
    assert admitted(Sequencer(sequencer.last_trades()), 7, 8, 9) == [9]


def test_jumps_and_a_heartbeats_id_are_holes_until_abandoned():
    sequencer = Sequencer()
    admitted(sequencer, 1, 4, 5, 9)
    sequencer.expect("A", 10, 50)
    assert sequencer.holes() == [MissingTrades("A", 1, 1, 50)]
    assert sorted(sequencer.abandon_holes()) == [(4, 2), (9, 3), (50, 1)]
    assert admitted(sequencer, 11) == [11] and sequencer.holes() == []


def test_one_absurd_id_does_not_turn_all_later_trades_into_repeats():
    sequencer = Sequencer()
    sequencer.admit([Trade("A", 1, 1.0, 1.0, 1), Trade("A", 2, 1.0, 1.0, 10**15)])
    sequencer.abandon_holes()
    assert admitted(sequencer, 3, 4, time=MINUTE) == [3, 4]
