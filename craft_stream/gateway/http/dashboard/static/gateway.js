// Talking to the gateway: plain GETs, and a stream that reconnects by itself.

const SHORTEST_WAIT = 250;
const LONGEST_WAIT = 4000;
const MAX_BYTES = 64_000_000;

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
};

export async function get(path, query = {}) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, {
    headers,
    signal: AbortSignal.timeout(15_000),
  });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.message), { code: body.code });
  return body;
}

/** Add to a forecast the symbols of its next part. */
function join(whole, part) {
  whole.symbols.push(...part.symbols);
  whole.last.push(...part.last);
  for (const section of ["returns", "prices"]) {
    part[section].quantiles.forEach((more, h) => whole[section].quantiles[h].push(...more));
  }
  for (const section of ["portfolios", "diagnostics", "track_record"]) {
    whole[section] = { ...whole[section], ...part[section] };
  }
  return whole;
}

/** Takes the newest forecast each time the last is acknowledged, so a screen never lags. */
export class Stream {
  #socket;
  #timer;
  #wait = SHORTEST_WAIT;
  #silence = 15_000;
  #waiting = new Map();
  #asked = 0;
  #forecast;

  constructor(panel, listener) {
    this.panel = panel;
    this.listener = listener;
    this.#connect();
  }

  close() {
    clearTimeout(this.#timer);
    this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
    for (const settle of this.#waiting.values()) settle(null);
    this.#waiting.clear();
  }

  send(request) {
    const isOpen = this.#socket.readyState === WebSocket.OPEN;
    if (isOpen) this.#socket.send(JSON.stringify(request));
    return isOpen;
  }

  /** Resolves to null if the gateway has no answer, or refuses and its error is not wanted. */
  ask(request, { withErrors = false } = {}) {
    const id = ++this.#asked;
    return new Promise((settle) => {
      const take = (answer) => settle(answer?.type === "error" && !withErrors ? null : answer);
      if (this.send({ ...request, id })) this.#waiting.set(id, take);
      else settle(null);
    });
  }

  #connect() {
    const url = new URL("v1/stream", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    url.search = new URLSearchParams({ panel: this.panel, on_slow: "latest", ack: true, max_bytes: MAX_BYTES });
    if (token.get()) url.searchParams.set("token", token.get());
    this.#socket = new WebSocket(url);
    this.#socket.onmessage = (event) => this.#take(JSON.parse(event.data));
    this.#socket.onclose = () => this.#lose();
    this.#expectMessage();
  }

  /** A connection that has gone silent is as lost as one that has closed. */
  #expectMessage() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#lose(), this.#silence);
  }

  #lose() {
    this.close();
    this.#timer = setTimeout(() => this.#connect(), this.#wait * (0.5 + Math.random() / 2));
    this.#wait = Math.min(2 * this.#wait, LONGEST_WAIT);
    this.listener({ type: "disconnected" });
  }

  #take(message) {
    if (message.heartbeat_seconds) this.#silence = Math.max(3000 * message.heartbeat_seconds, 3000);
    if (message.type === "heartbeat") this.#wait = SHORTEST_WAIT;
    this.#expectMessage();
    if (message.id) {
      this.#waiting.get(message.id)?.(message);
      this.#waiting.delete(message.id);
    } else if (message.parts) {
      this.#forecast = message.part === 1 ? message : join(this.#forecast, message);
      if (message.part === message.parts) this.listener(this.#forecast);
    } else {
      this.listener(message);
    }
  }
}
