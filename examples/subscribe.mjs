// Print each forecast's 99% VaR, and resume without a gap when the connection drops.
//
//     node examples/subscribe.mjs 'ws://127.0.0.1:8765/v1/stream?panel=ecb'
//
// It needs no package. Node 20 needs --experimental-websocket; Node 22 does not.

const url = new URL(process.argv[2]);
if (process.env.CRAFT_TOKEN) url.searchParams.set("token", process.env.CRAFT_TOKEN);
let wait = 250;
let silence = 15_000;

function take(message) {
  if (message.type === "forecast" && message.part === message.parts) {
    const { seq, time, portfolios, freshness } = message;
    const note = freshness.fresh ? "" : `(not current: ${freshness.source})`;
    console.log(seq, time, "VaR", portfolios.equal.var["0.99"][0], note);
    url.searchParams.set("after", seq);
    wait = 250;
  } else if (message.type === "status") {
    console.error(message.state, message.detail);
    silence = Math.max(3000 * message.heartbeat_seconds, 3000);
    if (message.epoch) url.searchParams.set("epoch", message.epoch);
    if (message.state === "ended") process.stdout.write("", () => process.exit(0));
  } else if (message.type === "gap" || message.type === "error") {
    console.error(message);
  }
}

function connect() {
  const socket = new WebSocket(url);
  let watchdog = setTimeout(retry, silence);

  function retry() {
    clearTimeout(watchdog);
    socket.onmessage = socket.onclose = socket.onerror = null;
    socket.close();
    console.error(`no connection; trying again in ${wait} ms`);
    setTimeout(connect, wait);
    wait = Math.min(2 * wait, 5000);
  }

  socket.onclose = socket.onerror = retry;
  socket.onmessage = ({ data }) => {
    take(JSON.parse(data));
    clearTimeout(watchdog);
    watchdog = setTimeout(retry, silence);
  };
}

connect();
