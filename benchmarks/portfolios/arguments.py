"""What the quality benchmarks' command lines share."""

import argparse


def some_of(known: list[str]) -> dict[str, object]:
    """The keywords of an option that takes a list of ``known`` names, by default all of them."""

    def parse(text: str) -> list[str]:
        if unknown := set(names := text.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)} is none of {', '.join(known)}")
        return names

    return {"type": parse, "default": known, "help": f"some of {', '.join(known)}"}
