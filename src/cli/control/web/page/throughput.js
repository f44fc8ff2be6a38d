// The clients' read and write rates, worked out from the counters of successive pictures.

/** @import { Counters } from "./types.d.ts" */
import { find, setText, size } from "./text.js";

const SHOWN_SECONDS = 60;
const SAMPLE_SECONDS = 1;
const DIRECTIONS = /** @type {const} */ (["written", "read"]);

/** @typedef {{ seconds: number, written: number, read: number }} Sample */

export class Throughput {
  /** @type {Sample | undefined} */
  totals;
  /** @type {Sample[]} */
  rates = [];

  /** @param {Counters} counters */
  show({ host_bytes_written: written, host_bytes_read: read }) {
    const now = { seconds: performance.now() / 1000, written, read };
    const before = (this.totals ??= now);
    const elapsed = now.seconds - before.seconds;
    if (elapsed < SAMPLE_SECONDS) return;
    this.totals = now;
    // A restart of the server sets its counters back.
    const rate = (/** @type {"written" | "read"} */ way) =>
      Math.max(0, now[way] - before[way]) / elapsed;
    const latest = { seconds: now.seconds, written: rate("written"), read: rate("read") };
    this.rates = [...this.rates, latest].filter((old) => now.seconds - old.seconds < SHOWN_SECONDS);

    const peak = Math.max(...this.rates.flatMap((sample) => [sample.written, sample.read]));
    setText(find("#peak-rate"), `peak ${size(peak)}/s`);
    for (const way of DIRECTIONS) {
      const points = this.rates.map((sample) => [
        100 * (1 - (now.seconds - sample.seconds) / SHOWN_SECONDS),
        100 * (1 - sample[way] / (peak || 1)),
      ]);
      find(`#${way}-line`).setAttribute("points", points.join(" "));
      setText(find(`#${way}-rate`), `${size(latest[way])}/s`);
    }
  }
}
