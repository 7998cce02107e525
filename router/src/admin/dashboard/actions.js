// What the buttons that call the router do.

import * as api from "./api.js";
import { byId } from "./dom.js";

const TOAST_MS = 6000;
let toastTimer;

export function toast(text) {
  byId("toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => byId("toast").replaceChildren(), TOAST_MS);
}

/** Shows a text, and resolves to whether the operator chose `verb`. */
function ask(title, text, verb = null) {
  const dialog = byId("dialog");
  byId("dialog-title").textContent = title;
  byId("dialog-text").textContent = text;
  Object.assign(byId("confirm"), { textContent: verb, hidden: !verb });
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }),
  );
}

const describe = (target) => Object.entries(target).flat().join(" ") || "all dispatch";
const jobPath = (job) => `jobs/${encodeURIComponent(job)}`;
const send = async (path, target) => toast((await api.post(path, target)).message);

async function hold(verb, target, consequence) {
  if (await ask(`${verb} ${describe(target)}?`, `Running jobs go on. ${consequence}`, verb))
    await send(verb.toLowerCase(), target);
}

export const actions = {
  pause: (target) => hold("Pause", target, "Waiting jobs do not start until you resume."),
  drain: (target) => hold("Drain", target, "It is given no new job until you resume."),
  resume: (target) => send("resume", target),
  bump: ({ job }) => send(`${jobPath(job)}/bump`),
  explain: async ({ job }) => ask(`Job ${job}`, (await api.get(jobPath(job))).text),
};
