// Keeps pages fresh. They work without this: all markup comes from the server, which has escaped it.
"use strict";

const REFRESH_MS = 2000;
const RETRY_MS = 5000;
const LOG_PACE_MS = 500;
const MOST_LOG_LINES = 20000;

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

async function untilVisible() {
  while (document.hidden) {
    await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  }
}

/** Replaces each `data-region` that the server now renders differently. */
async function keepFresh() {
  const regions = (page) => [...page.querySelectorAll("[data-region]")];
  const rendered = new Map(regions(document).map((region) => [region.dataset.region, region.innerHTML]));
  for (let wait = REFRESH_MS; ; ) {
    await pause(wait);
    await untilVisible();
    const started = performance.now();
    try {
      const answer = await fetch(location.href, { headers: { "X-Regions-Only": "1" } });
      if (answer.redirected) return location.reload();
      if (!answer.ok) throw new Error(answer.statusText);
      for (const fresh of regions(new DOMParser().parseFromString(await answer.text(), "text/html"))) {
        const name = fresh.dataset.region;
        const shown = document.querySelector(`[data-region="${name}"]`);
        if (!shown || rendered.get(name) === fresh.innerHTML || shown.querySelector(":focus-visible, :active")) continue;
        rendered.set(name, fresh.innerHTML);
        shown.replaceChildren(...fresh.childNodes);
      }
      // A page that is slow to render is asked for less often.
      wait = Math.max(REFRESH_MS, 5 * (performance.now() - started));
    } catch {
      wait = RETRY_MS;
    }
  }
}

/** @param {HTMLElement} log */
async function followLog(log) {
  const [lines, partial] = log.children;
  let { offset, style, seen } = log.dataset;
  log.scrollTop = log.scrollHeight;
  for (let isComplete = log.hasAttribute("data-complete"); !isComplete; await pause(LOG_PACE_MS)) {
    await untilVisible();
    try {
      const answer = await fetch(`${log.dataset.url}?${new URLSearchParams({ offset, style, seen })}`);
      if (!answer.ok) throw new Error(answer.statusText);
      const excerpt = await answer.json();
      const isAtEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
      if (excerpt.is_restarted) lines.replaceChildren();
      lines.insertAdjacentHTML("beforeend", excerpt.lines);
      partial.innerHTML = excerpt.partial;
      for (let extra = lines.childElementCount - MOST_LOG_LINES; extra > 0; extra--) {
        lines.firstChild.remove();
        document.querySelector("#log-cut").hidden = false;
      }
      if (isAtEnd) log.scrollTop = log.scrollHeight;
      ({ offset, style, seen, is_complete: isComplete } = excerpt);
    } catch {
      await pause(RETRY_MS);
    }
  }
}

/** @param {Event} event */
function highlightNeeds(event) {
  const job = event.target.closest?.("[data-job]")?.dataset.job;
  for (const edge of document.querySelectorAll(".graph path[data-from]")) {
    edge.classList.toggle("lit", edge.dataset.from === job || edge.dataset.to === job);
  }
}

document.addEventListener("pointerover", highlightNeeds);
document.addEventListener("focusin", highlightNeeds);
document.addEventListener("submit", (event) => {
  const { question } = event.target.dataset;
  if (question && !confirm(question)) event.preventDefault();
});
if ("live" in document.body.dataset) keepFresh();
document.querySelectorAll("#log").forEach(followLog);
