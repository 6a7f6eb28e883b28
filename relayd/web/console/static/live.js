// Keeps the page in step with the daemon, and says so when it is not.

import { $, checkSession, hms, now, setTime } from "./api.js";
import { sound } from "./sound.js";

const SILENCE_MS = 8000; // the daemon sends a beat every few seconds
const GRACE_MS = 2500; // a reload of the daemon is over sooner
const STEADY_MS = 700; // a person needs about this long to see that a row has moved
const BACKGROUND_MS = 10000;

const movedAt = new WeakMap();
let background = { alarms: false, misses: 0 };
let source = null;
let heard = now();
let lostAt = performance.now() + SILENCE_MS;

/** Once the page shows an event or a message, it asks only for that one. */
const stream = () => $("#about")?.dataset.stream ?? document.body.dataset.live;

function connect() {
  source?.close();
  // A browser has six connections to a host. Tabs in the background must leave them for sending.
  if (document.hidden) return;
  const path = stream();
  const mine = (source = new EventSource(path));
  mine.onmessage = ({ data }) => {
    const { time, parts } = JSON.parse(data);
    setTime(time);
    heard = now();
    lostAt = performance.now() + SILENCE_MS;
    const focused = document.activeElement;
    const before = positions();
    for (const [id, html] of Object.entries(parts)) {
      const fresh = Object.assign(document.createElement("template"), { innerHTML: html });
      mend(document.getElementById(id), fresh.content);
    }
    if (document.activeElement !== focused) focused?.focus({ preventScroll: true }); // its row moved
    tick();
    for (const [button, top] of positions()) {
      if (Math.abs(top - before.get(button)) < 8) continue;
      movedAt.set(button, performance.now());
    }
    if (stream() !== path) connect();
    document.dispatchEvent(new Event("live"));
  };
  mine.onerror = () => {
    mine.close();
    lostAt = Math.min(lostAt, performance.now() + GRACE_MS);
    checkSession();
    setTimeout(() => source === mine && connect(), 1000);
  };
}

function positions() {
  return new Map([...document.querySelectorAll("[data-steady]")].map((each) => [each, each.getBoundingClientRect().top]));
}

export const hasJustMoved = (button) => performance.now() - (movedAt.get(button) ?? -Infinity) < STEADY_MS;

/** A tab in the background has no stream, and must still wake the officer. */
async function listen() {
  if (!document.hidden) return;
  try {
    const ask = async (name) => (await (await fetch(`/api/v1/${name}`, { signal: AbortSignal.timeout(SILENCE_MS) })).json())[name];
    const [alarms, drafts] = await Promise.all([ask("alarms"), ask("drafts")]);
    background = { alarms: alarms.some((each) => !each.quiet && !each.taken_by) || drafts.length > 0, misses: 0 };
  } catch {
    background.misses += 1;
  }
  tick();
}

/**
 * Changes only what differs, so that focus, selection and a click in progress survive.
 * An element with an id never turns into another: a button keeps its meaning under the finger.
 */
function mend(old, fresh) {
  const wanted = [...fresh.childNodes];
  const ids = new Set(wanted.map((each) => each.id).filter(Boolean));
  const named = new Map([...old.children].filter((each) => each.id).map((each) => [each.id, each]));
  const plain = [...old.childNodes].filter((each) => !each.id);
  for (const [id, each] of named) if (!ids.has(id)) each.remove();
  const nodes = wanted.map((each) => {
    const kept = each.id ? named.get(each.id) : plain.shift();
    if (kept?.nodeName === each.nodeName) return update(kept, each);
    kept?.remove();
    return each;
  });
  for (const each of plain) each.remove();
  let here = old.firstChild;
  for (const node of nodes) {
    if (node === here) here = here.nextSibling;
    else old.insertBefore(node, here);
  }
}

function update(kept, wanted) {
  if (kept.isEqualNode(wanted)) return kept;
  if (kept.nodeType !== Node.ELEMENT_NODE) return Object.assign(kept, { data: wanted.data });
  for (const { name } of [...kept.attributes]) {
    if (!wanted.hasAttribute(name) && name !== "open") kept.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) kept.setAttribute(name, value);
  mend(kept, wanted);
  return kept;
}

/** Rounded down, so that nobody thinks there is more time than there is. */
function span(seconds, exact = false) {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  if (hours >= 48) return `${Math.floor(hours / 24)} days`;
  if (hours) return `${hours} h ${two(minutes)}${exact ? " min" : ""}`;
  if (!minutes) return `${Math.floor(seconds)} s`;
  return `${minutes} min${exact ? ` ${two(seconds % 60)} s` : ""}`;
}

const ago = (seconds) => (seconds < 0 ? `in ${span(-seconds)}` : `${span(seconds)} ago`);

function write(element, words) {
  if (element.textContent !== words) element.textContent = words;
}

export function tick() {
  const lost = !document.hidden && performance.now() > lostAt;
  document.body.classList.toggle("lost", lost);
  $("#lost").hidden = !lost;
  if (lost && $("#lost-since").textContent !== hms(heard)) $("#lost-since").textContent = hms(heard);
  $("#clock").textContent = lost ? "--:--:--" : hms(now());
  const onDraft = $("#discard-draft"); // a waiting draft sounds until somebody has it open
  const [away, alarms] = document.hidden ? [background.misses > 1, background.alarms] : [lost, $(onDraft ? "#to-alarms" : "[data-sounds]")];
  sound(away ? "lost" : alarms ? "alarm" : null);
  for (const each of document.querySelectorAll("[data-until]")) {
    const seconds = (Date.parse(each.dataset.until) - now()) / 1000;
    each.classList.toggle("past", seconds <= 0);
    write($("b", each), seconds > 0 ? `in ${span(seconds, "seconds" in each.dataset)}` : ago(-seconds));
  }
  for (const each of document.querySelectorAll("[data-ago]")) write(each, ago((now() - Date.parse(each.dataset.ago)) / 1000));
  for (const each of document.querySelectorAll("[data-since]")) {
    const seconds = Math.max(0, Math.floor((now() - Date.parse(each.dataset.since)) / 1000));
    each.textContent = `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
  }
}

export function follow() {
  document.addEventListener("visibilitychange", () => {
    lostAt = performance.now() + GRACE_MS;
    background = { alarms: Boolean($("#to-alarms")), misses: 0 };
    checkSession();
    connect();
  });
  setInterval(tick, 500);
  setInterval(() => performance.now() > lostAt && connect(), SILENCE_MS); // a link that died silently
  setInterval(listen, BACKGROUND_MS);
  setInterval(checkSession, 60000);
  connect();
  tick();
}
