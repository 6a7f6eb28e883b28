// Talks to the daemon, and knows its time.

const PATIENCE_MS = 45000;
const MAX_FILE_KB = 256;

export const $ = (selector, within = document) => within.querySelector(selector);

let offset = Date.parse(document.body.dataset.now) - Date.now();
let csrf = document.body.dataset.csrf ?? "";

/** The daemon's time: this computer's clock is no evidence. */
export const now = () => new Date(Date.now() + offset);
export const setTime = (iso) => (offset = Date.parse(iso) - Date.now());
export const hms = (date) => date.toISOString().slice(11, 19);

/** The request may or may not have been carried out. */
export class NoAnswer extends Error {}
export class LoggedOut extends Error {}

/** The event is no longer as this page showed it. `lines` say what has changed, and by whom; `at`, when it last did. */
export class MovedOn extends Error {
  constructor({ error, event, revision, since }) {
    super("The event has changed since you looked.");
    const lines = since.map((each) =>
      [
        `${each.action.toUpperCase()} by ${each.actor || each.source} at ${each.at.slice(11, 19)} UTC: ${each.title}`,
        ...each.changes.map((words) => words.charAt(0).toUpperCase() + words.slice(1)),
      ].join("\n"),
    );
    Object.assign(this, { event, revision, at: new Date(since.at(-1)?.at), lines: lines.length ? lines : [error] });
  }
}

export const items = (lines) => lines.map((textContent) => Object.assign(document.createElement("li"), { textContent }));

export async function post(path, body = {}, headers = {}) {
  let response, answer;
  try {
    response = await fetch(path, {
      method: "POST",
      headers: { "Content-Type": "application/json", "X-CSRF-Token": csrf, ...headers },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    answer = await response.json();
  } catch {
    throw new NoAnswer("No answer from the daemon.");
  }
  if (response.ok) return answer;
  if (response.status === 409 && answer.since) throw new MovedOn(answer);
  if (response.status === 401 && path !== "/login") {
    toLogin();
    throw new LoggedOut("Your login has ended.");
  }
  const said = answer.error ?? response.statusText;
  const reason = said.charAt(0).toUpperCase() + said.slice(1) + (/[.?]$/.test(said) ? "" : ".");
  throw response.status >= 500 ? new NoAnswer(reason) : new Error(reason);
}

/** Follows a logout, or a new login in another tab. */
export async function checkSession() {
  try {
    const response = await fetch("/console/session", { signal: AbortSignal.timeout(5000) });
    if (response.status === 401) return toLogin();
    const session = await response.json();
    if (session.name !== document.body.dataset.operator) location.reload();
    csrf = session.csrf;
  } catch {
    // The daemon is away, which the page already says.
  }
}

export const loginPath = () => `/login?next=${encodeURIComponent(location.pathname + location.search)}`;

/** An open confirmation stays, to say that nothing was sent. */
function toLogin() {
  if (!$("#confirm[open]")) location.assign(loginPath());
}

export function toBase64(bytes) {
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

/** A file's own bytes, in Base64. */
export async function bytesOf(file, mostKb = MAX_FILE_KB) {
  if (file.size > mostKb * 1024) {
    throw new Error(`${file.name} is over ${mostKb} kB; is it the right file?`);
  }
  return toBase64(new Uint8Array(await file.arrayBuffer()));
}

/** The Latin letter of a key, also where the layout is Greek or Cyrillic. */
export function letterOf({ key, code }) {
  if (/^[a-z]$/i.test(key)) return key.toUpperCase();
  return /^\p{L}$/u.test(key) && /^Key[A-Z]$/.test(code) ? code[3] : "";
}

/** A form's filled-in fields. */
export function valuesOf(form) {
  const filled = [...new FormData(form)].map(([name, value]) => [name, value.trim()]);
  return Object.fromEntries(filled.filter(([, value]) => value));
}
