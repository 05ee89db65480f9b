// Figures as people read them.

const DASH = "–";

export const sum = (items, read) => items.reduce((total, item) => total + read(item), 0);

export const count = (number) => Math.round(number).toLocaleString("en");

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function percent(fraction) {
  if (!fraction) return "0%";
  return `${(100 * fraction).toFixed(fraction < 0.01 ? 2 : 1)}%`;
}

export function rate(perSecond) {
  if (perSecond == null) return DASH;
  return perSecond > 0 && perSecond < 9.95 ? perSecond.toFixed(1) : count(perSecond);
}

export function bytes(amount) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let step = 0;
  for (; amount >= 999.5 && step < units.length - 1; step++) amount /= 1000;
  return `${amount.toFixed(step > 0 && amount < 99.95 ? 1 : 0)} ${units[step]}`;
}

export const byteRate = (perSecond) => (perSecond == null ? DASH : `${bytes(perSecond)}/s`);

export function milliseconds(seconds) {
  if (seconds == null) return DASH;
  return `${(1000 * seconds).toFixed(seconds < 0.01 ? 2 : 0)} ms`;
}

// The time between two of the proxy's own timestamps, so the browser's clock does not matter.
export function age(then, now) {
  const seconds = Math.max(0, (Date.parse(now) - Date.parse(then)) / 1000);
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [length, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}

export function some(names) {
  const rest = names.length > 3 ? ` and ${names.length - 3} more` : "";
  return names.slice(0, 3).join(", ") + rest;
}
