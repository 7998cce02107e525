// Line charts over time. The legend gives the newest values, or those under the pointer.

import { el, name, sync } from "./dom.js";

const HEIGHT = 190;
const MARGIN = { top: 8, right: 6, bottom: 22, left: 54 };
const SHORTEST_SPAN_MS = 60000;
/** Samples further apart than this are not joined: the router did not answer in between. */
const GAP_MS = 20000;
const TIME_STEPS_MS = [15, 30, 60, 120, 300, 600, 900, 1800].map((seconds) => seconds * 1000);

export class Chart {
  /** `steps` are the distances between grid lines to choose from, and `format` writes a value. */
  constructor(container, { label, steps, format }) {
    Object.assign(this, { container, label, steps, format, samples: [], series: [], pointer: null });
    container.addEventListener("pointermove", (event) =>
      this.point(event.clientX - container.getBoundingClientRect().left),
    );
    container.addEventListener("pointerleave", () => this.point(null));
    new ResizeObserver(() => this.draw()).observe(container);
  }

  /** Each series has a `label`, a `style`, `value(sample)`, and perhaps `dashed(sample)`. */
  show(samples, series) {
    Object.assign(this, { samples, series });
    this.draw();
  }

  point(x) {
    this.pointer = x;
    this.draw();
  }

  draw() {
    const { samples, series } = this;
    const width = this.container.clientWidth;
    if (!samples.length || !width) return;
    const end = samples.at(-1).time;
    const start = Math.min(samples[0].time, end - SHORTEST_SPAN_MS);
    const readers = series.flatMap(({ value, dashed }) => (dashed ? [value, dashed] : [value]));
    const peak = Math.max(0, ...readers.map((read) => Math.max(...samples.map((sample) => read(sample) ?? 0))));
    const step = this.steps.find((step) => peak <= step * 4) ?? peak / 4;
    const levels = Math.max(2, Math.ceil(peak / step));
    const x = (time) =>
      Math.round(MARGIN.left + ((time - start) / (end - start)) * (width - MARGIN.left - MARGIN.right));
    const y = (value) => MARGIN.top + (1 - value / (levels * step)) * (HEIGHT - MARGIN.top - MARGIN.bottom);

    const grid = Array.from({ length: levels + 1 }, (_, level) => level * step).map((value) => [
      el("line", { class: "grid", x1: x(start), x2: x(end), y1: y(value), y2: y(value) }),
      el("text", { x: MARGIN.left - 8, y: y(value) + 4, "text-anchor": "end" }, this.format(value)),
    ]);
    const times = ticks(start, end, width / 110)
      .filter(({ time }) => x(time) < width - 30)
      .map(({ time, text }) => el("text", { x: x(time), y: HEIGHT - 5, "text-anchor": "middle" }, text));
    const lines = series.map(({ style, value, dashed }) => [
      dashed && el("path", { class: `${style} dashed`, d: trace(samples, dashed, x, y) }),
      el("path", { class: style, d: trace(samples, value, x, y) }),
    ]);
    const hovered =
      this.pointer === null ? null : (samples.find((sample) => x(sample.time) >= this.pointer) ?? samples.at(-1));
    const cursor =
      hovered && el("line", { class: "cursor", x1: x(hovered.time), x2: x(hovered.time), y1: MARGIN.top, y2: y(0) });
    sync(this.container, [
      el("svg", { role: "img", "aria-label": this.label }, grid, times, lines, cursor),
      el(
        "div",
        { class: "legend" },
        series.map((one) => this.legendEntry(one, hovered ?? samples.at(-1))),
      ),
    ]);
  }

  legendEntry({ label, style, value, dashed }, sample) {
    const values = [value, dashed]
      .filter(Boolean)
      .map((read) => (read(sample) == null ? "–" : this.format(read(sample))));
    const swatch = el("span", { class: `swatch ${style}` });
    return el("span", {}, swatch, name(label), el("span", { class: "muted" }, ` ${values.join(" / ")}`));
  }
}

function trace(samples, read, x, y) {
  let drawnAt = -Infinity;
  const segment = (sample) => {
    if (read(sample) == null) return "";
    const point = `${x(sample.time)} ${y(read(sample)).toFixed(1)}`;
    const isJoined = sample.time - drawnAt <= GAP_MS;
    drawnAt = sample.time;
    return isJoined ? `L${point}` : `M${point}h0`;
  };
  return samples.map(segment).join("");
}

function ticks(start, end, most) {
  const step = TIME_STEPS_MS.find((step) => (end - start) / step <= most) ?? TIME_STEPS_MS.at(-1);
  const style = { hour: "2-digit", minute: "2-digit", second: step < 60000 ? "2-digit" : undefined, hourCycle: "h23" };
  const found = [];
  for (let time = Math.ceil(start / step) * step; time <= end; time += step) {
    found.push({ time, text: new Date(time).toLocaleTimeString([], style) });
  }
  return found;
}
