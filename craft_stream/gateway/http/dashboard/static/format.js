// Numbers and times as a desk reads them.

const DAY = 86_400_000;

function fixed(value, decimals, signed = false) {
  const options = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const text = Math.abs(value).toLocaleString("en-US", options);
  if (!/[1-9]/.test(text)) return text;
  return (value < 0 ? "−" : signed ? "+" : "") + text;
}

const magnitude = (value) => (value ? Math.floor(Math.log10(Math.abs(value))) : 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export const count = (value) => fixed(value, 0);
export const amount = (value) => value.toLocaleString("en-US", { maximumSignificantDigits: 12 }).replace("-", "−");
export const price = (value) => fixed(value, clamp(4 - magnitude(value), 2, 12));
export const share = (value, decimals = 1, signed = false) =>
  `${fixed(100 * value, decimals, signed)}%`;
export const level = (value) => `${+(100 * value).toFixed(4)}%`;
export const bars = (number) => `${count(number)} bar${number === 1 ? "" : "s"}`;
export const some = (names, most = 6) =>
  names.slice(0, most).join(", ") + (names.length > most ? ` and ${count(names.length - most)} more` : "");

/** A formatter of moves, with enough decimals for two figures of a typical one. */
export function mover(isShare, typical) {
  const size = magnitude(isShare ? 100 * typical : typical);
  const decimals = clamp(1 - size, size > 2 ? 0 : 2, 10);
  return (value, signed = false) =>
    isShare ? share(value, decimals, signed) : fixed(value, decimals, signed);
}

/** Bars are stamped at their end, so a daily one that ends at midnight is the day before's. */
export function moment(time, bar, { short = false } = {}) {
  if (!time.includes("T")) return `step ${time}`;
  const end = Date.parse(time);
  if (/[dw]$/.test(bar ?? "")) {
    return new Date(end % DAY === 0 ? end - 1 : end).toISOString().slice(0, 10);
  }
  const text = new Date(end).toISOString().replace("T", " ");
  if (/ms$/.test(bar ?? "")) return text.slice(short ? 11 : 0, 23);
  if (/s$/.test(bar ?? "")) return text.slice(short ? 11 : 0, 19);
  return text.slice(short ? 5 : 0, 16);
}

export function age(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}
