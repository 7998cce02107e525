// Keeps the page up to date. Every answer of the API has a bounded size, however many jobs wait.

import { actions, toast } from "./actions.js";
import * as api from "./api.js";
import { Chart } from "./chart.js";
import { byId, count, duration, percent, sync } from "./dom.js";
import * as panels from "./panels.js";
import * as shares from "./shares.js";

const REFRESH_MS = 2000;
/** Dispatch waits while the router lists jobs, so a slow answer is followed by a pause this many times as long. */
const REST_FACTOR = 40;
const LONGEST_REST_MS = 10000;
const MANY_JOBS = 10000;
const HISTORY_MS = 3600000;
const PAGE = 25;
const FEW_HOSTS = 6;
const THEME_KEY = "ci-router-theme";

const main = document.querySelector("main");
const view = { focus: "", offset: 0, openGroups: null };
let samples = [];
let timer;
let round = 0;

const shareChart = new Chart(byId("share-chart"), {
  label: "Each share's use and due over time",
  steps: [0.01, 0.02, 0.05, 0.1, 0.2, 0.25],
  format: percent,
});
const waitChart = new Chart(byId("wait-chart"), {
  label: "The oldest and the median wait over time",
  steps: [1, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 21600],
  format: duration,
});
const waitSeries = [
  { label: "oldest", style: "series-5", value: (sample) => sample.waits.oldest_seconds },
  { label: "median", style: "series-other", value: (sample) => sample.waits.median_seconds },
];

async function refresh({ byTimer = false } = {}) {
  clearTimeout(timer);
  const thisRound = ++round;
  const startedAt = performance.now();
  let rest = REFRESH_MS;
  const filter = {
    state: byId("state").value,
    search: byId("search").value,
    share: view.focus,
    offset: view.offset,
    limit: PAGE,
  };
  try {
    const after = samples.at(-1)?.time ?? 0;
    const [status, queue, newer] = await Promise.all([
      api.get("status"),
      api.get("queue", filter),
      api.get("timeline", { after }),
    ]);
    if (thisRound !== round) return;
    if (status.jobs.waiting > MANY_JOBS)
      rest += Math.min((performance.now() - startedAt) * REST_FACTOR, LONGEST_REST_MS);
    if (view.offset > 0 && !queue.jobs.length) return turnTo(Math.max(0, Math.ceil(queue.total / PAGE) - 1) * PAGE);
    samples = [...samples, ...newer].filter((sample) => sample.time > status.time - HISTORY_MS);
    showConnection("Live", "good");
    render(status, queue, byTimer);
  } catch (error) {
    if (thisRound !== round) return;
    if (error instanceof api.Unauthorized) return askForToken();
    showConnection(`Not live: ${error instanceof TypeError ? "the router does not answer" : error.message}`, "bad");
  }
  if (!document.hidden) timer = setTimeout(refresh, rest, { byTimer: true });
}

function render(status, queue, byTimer) {
  main.hidden = false;
  byId("sign-in").hidden = true;
  view.openGroups ??= new Set(
    status.groups.filter((group) => group.hosts_total <= FEW_HOSTS).map((group) => group.name),
  );
  const level = shares.level(status, view.focus);
  const contents = {
    dispatch: panels.dispatchButton(status),
    notices: panels.notices(status),
    figures: panels.figures(status),
    trail: shares.trail(view.focus),
    shares: shares.rows(status, level),
    upstreams: panels.upstreams(status),
    runners: panels.runners(status, view.openGroups),
    queue: panels.queue(queue, byId("state").value),
  };
  for (const [id, nodes] of Object.entries(contents)) {
    // Rows must not move under a pointer that is about to click.
    if (!(byTimer && byId(id).querySelector("td button:hover"))) sync(byId(id), nodes);
  }
  shareChart.show(samples, shares.series(level));
  waitChart.show(samples, waitSeries);

  const last = view.offset + queue.jobs.length;
  const range = queue.total ? `${count(view.offset + 1)}–${count(last)} of ${count(queue.total)}` : "";
  byId("queue-count").textContent = view.focus ? `${range} in ${view.focus}` : range;
  byId("previous").disabled = view.offset === 0;
  byId("next").disabled = last >= queue.total;
  byId("version").textContent = status.leader ? status.version : `${status.version}, through a follower`;
}

function showConnection(text, tone) {
  const badge = byId("connection");
  if (badge.textContent !== text) Object.assign(badge, { textContent: text, className: `badge ${tone}` });
  main.classList.toggle("stale", tone !== "good");
}

function askForToken() {
  byId("sign-in-error").textContent = api.hasToken() ? "The router does not accept that token." : "";
  api.forgetToken();
  showConnection("Signed out", "");
  main.hidden = true;
  byId("dispatch").replaceChildren();
  byId("sign-in").hidden = false;
  byId("token").focus();
}

function turnTo(offset) {
  view.offset = offset;
  return refresh();
}

const viewActions = {
  focus: ({ share }) => Object.assign(view, { focus: share, offset: 0 }),
  toggle: ({ group }) => view.openGroups.delete(group) || view.openGroups.add(group),
};

document.addEventListener("click", async (event) => {
  const data = event.target.closest("[data-action]")?.dataset;
  if (!data) return;
  try {
    await (viewActions[data.action] ?? actions[data.action])(JSON.parse(data.target));
  } catch (error) {
    toast(`That failed: ${error.message || "the token is no longer accepted"}`);
  }
  refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
byId("previous").addEventListener("click", () => turnTo(Math.max(0, view.offset - PAGE)));
byId("next").addEventListener("click", () => turnTo(view.offset + PAGE));
byId("state").addEventListener("change", () => turnTo(0));
byId("search").addEventListener("input", () => {
  // Each search visits every job, so it waits for a pause in the typing.
  clearTimeout(timer);
  timer = setTimeout(turnTo, 200, 0);
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  api.setToken(byId("token").value.trim());
  event.target.reset();
  refresh();
});
byId("theme").addEventListener("click", () => {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem(THEME_KEY, dataset.theme);
});

document.documentElement.dataset.theme = localStorage.getItem(THEME_KEY) ?? "";
refresh();
