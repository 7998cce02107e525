// The tree of shares, one level at a time.

import { badge, button, count, duration, el, emptyRow, name, numberCell, percent } from "./dom.js";

const COLOURS = 6;
const MOST_ROWS = 100;
const BLOCKS = { capped: "at its cap", rate_limited: "at its rate", share_paused: "paused" };

const parentOf = (path) => path.slice(0, Math.max(0, path.lastIndexOf("/")));
const childrenOf = (status, path) => status.shares.filter((share) => parentOf(share.path) === path);

/**
 * The shares that compete below `focus`. Levels with one share are passed over, since nothing competes there.
 * The busiest have a colour each, which follows their order by name so that it seldom changes.
 */
export function level(status, focus) {
  let shares = childrenOf(status, focus);
  if (!shares.length) shares = status.shares.filter((share) => share.path === focus);
  while (shares.length === 1 && childrenOf(status, shares[0].path).length) shares = childrenOf(status, shares[0].path);
  const load = (share) => share.used_fraction + share.due_fraction;
  const ranked = shares.toSorted((a, b) => load(b) - load(a));
  const [charted, listed] = [COLOURS, MOST_ROWS].map((most) => shares.filter((share) => ranked.indexOf(share) < most));
  const styled = (share) => ({
    ...share,
    style: `series-${charted.includes(share) ? charted.indexOf(share) : "other"}`,
  });
  return { charted: charted.map(styled), listed: listed.map(styled), isCut: listed.length < shares.length };
}

export function series({ charted }) {
  return charted.map(({ path, style }) => ({
    label: path,
    style,
    value: (sample) => sample.shares[path]?.[0],
    dashed: (sample) => sample.shares[path]?.[1],
  }));
}

export function trail(focus) {
  if (!focus) return [el("span", {}, "choose one to look inside it")];
  const segments = focus.split("/");
  const steps = segments.map((segment, index) =>
    button(segment, "focus", { share: segments.slice(0, index + 1).join("/") }, "link"),
  );
  return [button("all", "focus", { share: "" }, "link"), ...steps.flatMap((step) => [el("span", {}, "/"), step])];
}

export function rows(status, { listed, isCut }) {
  if (!listed.length) return [emptyRow("No share has had a job lately.")];
  const isPartial = isCut || status.shares.length < status.shares_total;
  const note = isPartial ? [emptyRow(`Only the busiest of ${count(status.shares_total)} shares are shown.`)] : [];
  return [...listed.map((share) => row(share, status.holds.paused_shares.includes(share.path))), ...note];
}

function row(share, isPaused) {
  const target = { share: share.path };
  const block = BLOCKS[share.blocked?.kind];
  return el(
    "tr",
    {},
    el(
      "td",
      {},
      el("span", { class: `swatch ${share.style}` }),
      button(name(share.path), "focus", target, "link"),
      block && badge(block, "warn"),
    ),
    numberCell(String(share.weight)),
    el(
      "td",
      {},
      gauge(share),
      percent(share.used_fraction),
      el("span", { class: "muted" }, ` / ${percent(share.due_fraction)}`),
    ),
    numberCell(
      count(share.running),
      share.max_running != null && el("span", { class: "muted" }, ` / ${count(share.max_running)}`),
    ),
    numberCell(count(share.queued)),
    numberCell(share.queued ? duration(share.oldest_wait_seconds) : "–"),
    el("td", {}, isPaused ? button("Resume", "resume", target) : button("Pause", "pause", target)),
  );
}

function gauge({ style, used_fraction, due_fraction }) {
  const bar = (kind, fraction) => el("rect", { class: kind, y: 3, height: 8, rx: 3, width: percent(fraction) });
  const due = percent(due_fraction);
  const mark = due_fraction > 0 && el("line", { class: "due", x1: due, x2: due, y1: 0, y2: 14 });
  return el(
    "svg",
    { class: `gauge ${style}`, "aria-hidden": "true" },
    bar("track", 1),
    bar("used", used_fraction),
    mark,
  );
}
