// Each function turns an answer of the API into the elements of one panel.

import { badge, button, count, duration, el, emptyRow, name, numberCell, size } from "./dom.js";

const MODES = { two_phase: "two-phase commit", immediate: "stock, starts jobs at once" };
const MOST_HOLDS = 20;

export function figures({ jobs, waits, waiting_runners, groups, undelivered_log_bytes }) {
  const hosts = groups.reduce((sum, group) => sum + group.hosts_total, 0);
  const figure = (title, value, note) =>
    el("div", {}, el("dt", {}, title), el("dd", {}, el("strong", {}, value), el("small", {}, note)));
  return [
    figure("Waiting", count(jobs.waiting), "jobs held by the router"),
    figure("Running", count(jobs.running), `and ${count(jobs.offered)} offered`),
    figure("Idle runners", count(waiting_runners), `${count(hosts)} ${hosts === 1 ? "host" : "hosts"} in all`),
    figure(
      "Oldest wait",
      jobs.waiting ? duration(waits.oldest_seconds) : "–",
      jobs.waiting ? `median ${duration(waits.median_seconds)}` : "nothing waits",
    ),
    figure("Undelivered", count(jobs.finishing), `results, and ${size(undelivered_log_bytes)} of logs`),
  ];
}

export function dispatchButton({ holds }) {
  return [holds.paused ? button("Resume dispatch", "resume", {}, "primary") : button("Pause dispatch", "pause")];
}

/** Every hold is listed here, since a host or share that is gone has no row to resume it from. */
export function notices({ warnings, holds }) {
  const notice = (...content) => el("p", { class: "notice" }, content);
  const kinds = {
    share: holds.paused_shares,
    upstream: holds.paused_upstreams,
    group: holds.drained_groups,
    host: holds.drained_hosts,
  };
  const held = Object.entries(kinds).flatMap(([kind, names]) => names.map((which) => [kind, which]));
  const resumes = held
    .slice(0, MOST_HOLDS)
    .map(([kind, which]) => button(`Resume ${kind} ${which}`, "resume", { [kind]: which }));
  return [
    holds.paused && notice("Dispatch is paused. Running jobs go on, and no other starts."),
    held.length > 0 &&
      notice("Paused or drained:", resumes, held.length > MOST_HOLDS && `and ${count(held.length - MOST_HOLDS)} more`),
    ...warnings.map((warning) => notice(warning)),
  ].filter(Boolean);
}

export function upstreams({ upstreams, holds }) {
  return upstreams.map((upstream) => {
    const [target, isPaused] = [{ upstream: upstream.name }, holds.paused_upstreams.includes(upstream.name)];
    const kind = el("small", { title: upstream.url }, MODES[upstream.mode] ?? "kind not known yet");
    return el(
      "tr",
      {},
      el(
        "td",
        {},
        name(upstream.name),
        health(upstream),
        isPaused && badge("paused", "warn"),
        upstream.blocked_by != null && badge(`at ${upstream.blocked_by}`, "warn"),
        kind,
      ),
      numberCell(`${count(upstream.held)} held`, el("small", {}, `look-ahead ${count(upstream.lookahead)}`)),
      el("td", {}, isPaused ? button("Resume", "resume", target) : button("Pause", "pause", target)),
    );
  });
}

function health({ up, down_seconds, retired, last_error }) {
  const lastError = last_error && `last error: ${last_error.kind}, ${duration(last_error.seconds_ago)} ago`;
  if (down_seconds != null) return badge(`down for ${duration(down_seconds)}`, "bad", lastError);
  if (retired) return badge("removed");
  return up ? badge("up", "good", lastError) : badge("connecting");
}

/** `open` has the names of the groups whose hosts are shown. */
export function runners({ groups, holds }, open) {
  const control = (isDrained, target) =>
    el("td", {}, isDrained ? button("Resume", "resume", target) : button("Drain", "drain", target));
  const drained = (isDrained) => isDrained && badge("drained", "warn");
  const hostRow = (host) =>
    el(
      "tr",
      {},
      el("td", { class: "nested" }, name(host.host), drained(host.drained)),
      numberCell(count(host.running)),
      numberCell(count(host.parked)),
      numberCell(),
      control(holds.drained_hosts.includes(host.host), { host: host.host }),
    );
  return groups.flatMap((group) => {
    const [target, isOpen] = [{ group: group.name }, open.has(group.name)];
    const hidden = group.hosts_total - group.hosts.length;
    const groupRow = el(
      "tr",
      {},
      el("td", {}, button([isOpen ? "▾ " : "▸ ", name(group.name)], "toggle", target, "link"), drained(group.drained)),
      numberCell(
        count(group.running),
        group.slots != null && el("span", { class: "muted" }, ` / ${count(group.slots)}`),
      ),
      numberCell(count(group.parked)),
      numberCell(el("span", { title: "Waiting jobs that fit this group" }, count(group.queued))),
      control(group.drained, target),
    );
    if (!isOpen) return [groupRow];
    const note = group.hosts_total === 0 ? "No runner is connected." : hidden > 0 && `And ${count(hidden)} more hosts.`;
    return [groupRow, ...group.hosts.map(hostRow), ...(note ? [emptyRow(note)] : [])];
  });
}

export function queue({ jobs }, state) {
  if (!jobs.length) return [emptyRow(`No ${state} jobs here.`)];
  return jobs.map((job) => {
    const target = { job: `${job.upstream}:${job.id}` };
    return el(
      "tr",
      {},
      el("td", {}, button(`#${job.id}`, "explain", target, "link"), " ", name(job.name)),
      el("td", {}, name(job.project), " ", el("span", { class: "muted" }, name(job.ref))),
      numberCell(job.expedited ? badge("bumped", "accent") : String(job.priority)),
      numberCell(duration(job.seconds)),
      el("td", { class: "why" }, job.why),
      el("td", {}, job.state === "waiting" && !job.expedited && button("Bump", "bump", target)),
    );
  });
}
