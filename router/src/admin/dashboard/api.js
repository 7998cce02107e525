// Calls the admin API. Addresses are relative, so the dashboard also works below a proxy's path.

const TOKEN_KEY = "ci-router-token";
const TIMEOUT_MS = 15000;

export class Unauthorized extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const forgetToken = () => sessionStorage.removeItem(TOKEN_KEY);
export const setToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);

export function get(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== "");
  return call(`${path}?${new URLSearchParams(given)}`, {});
}

export const post = (path, body = {}) => call(path, { method: "POST", body: JSON.stringify(body) });

async function call(path, options) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  // A header cannot hold such a token, so it cannot be the right one.
  if (/[^ -~]/.test(token ?? "")) throw new Unauthorized();
  const headers = token === null ? {} : { Authorization: `Bearer ${token}` };
  const response = await fetch(`api/${path}`, { ...options, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 401) throw new Unauthorized();
  if (response.ok) return response.json();
  const answer = await response.json().catch(() => ({}));
  throw new Error(answer.message ?? `the router answers ${response.status}`);
}
