// The form for an assessment, and the offer that follows one. Both act only on the revision that the page was opened with.

import { $, MovedOn, items, post } from "./api.js";
import { confirm, overtake } from "./confirm.js";

const MOST_NAMED = 30;
const form = $("#assess form");
const { id, revision, earthquake } = form?.dataset ?? {};
const path = `/api/v1/bulletins/${id}/assess`;
const STORE = `assess:${id}`;

let reviewed = $("#serial").dataset.serial; // the newest entry that the page allows for
let acting = false; // the officer's own change is no conflict
let offered = null;
let turn = 0; // only the answer to the latest question counts
let waiting;

const all = (selector) => [...form.querySelectorAll(selector)];
const fields = () => all("input, select").map((each) => [JSON.stringify([each.name, each.dataset.place, each.dataset.add]), each]);
const capital = (words) => words.charAt(0).toUpperCase() + words.slice(1);

/** The body for the API, or nothing if the officer has changed nothing. */
function wanted() {
  const added = all("[data-add]").flatMap(({ value, dataset }) => value.split(/[,;]/).map((name) => [name.trim().toUpperCase(), dataset.add]));
  const levels = new Map();
  for (const [place, level] of [...all("[data-place]").map((each) => [each.dataset.place, each.value]), ...added]) {
    if (!place || !level) continue;
    if ((levels.get(place) ?? level) !== level) throw new Error(`${place} is given two levels. Give it one.`);
    levels.set(place, level);
  }
  const event = form.elements.event.value;
  if (!levels.size && !event) return null;
  const belongs = event === "new" ? { new_event: true } : { event: event || null };
  return { levels: Object.fromEntries(levels), ...belongs, note: form.elements.note.value };
}

const preview = (body) => post(`${path}/preview`, { ...body, based_on: revision });

function named(recipients) {
  const names = [...new Set(recipients.map((each) => `${each.institution || each.country || each.address} by ${each.channel}`))];
  return names.slice(0, MOST_NAMED).join(", ") + (names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "");
}

function effects({ moved, changes, changes_there, adds, publish }) {
  const { value, selectedOptions } = form.elements.event;
  const to = value === "new" ? "a new event" : selectedOptions[0].text;
  const what = moved.length > 1 ? `${moved.length} messages go` : "The message goes";
  return [
    ...(moved.length ? [`! ${what} from ${earthquake} to ${to}.`] : []),
    ...(changes.length ? changes.map(capital) : ["No level changes."]),
    ...changes_there.map((words) => `! In the event that it leaves: ${words}`),
    ...(adds.length ? [`You can then send it to ${named(adds)}.`] : []),
    ...(publish.length ? ["You can then publish the corrected alert."] : []),
  ];
}

function fail(error) {
  $("#effect").hidden = true;
  $("#problem").textContent = error.message;
  if (!(error instanceof MovedOn)) return;
  overtake(error);
  $("#moved ul").replaceChildren(...items(error.lines));
  $("#offer").hidden = true;
  if (!$("#moved").hidden) return;
  $("#moved").hidden = false;
  $("#moved").scrollIntoView({ block: "nearest" });
}

/** Shows what the form would do. Returns that with its body, unless the form is empty, wrong or has changed since. */
async function showEffect() {
  const mine = ++turn;
  clearTimeout(waiting);
  try {
    const body = wanted();
    const seen = body && (await preview(body));
    if (mine !== turn) return null;
    $("#problem").textContent = "";
    $("#effect").hidden = !seen;
    if (seen) $("#effect ul").replaceChildren(...items(effects(seen)));
    return seen && { body, seen };
  } catch (error) {
    if (mine === turn) fail(error);
    return null;
  }
}

/** Shows what is left to send. Asking also finds out whether the event has moved on. */
async function showOffer() {
  try {
    offered = await preview({});
  } catch (error) {
    reviewed = error instanceof MovedOn ? reviewed : null; // the daemon may be back at the next beat
    return acting || fail(error);
  }
  for (const kind of ["adds", "publish"]) {
    $(`#${kind}`).hidden = !offered[kind].length;
    $(`#${kind} p`).textContent = named(offered[kind]);
  }
  $("#nothing-left").hidden = !("assessed" in form.dataset) || offered.adds.length + offered.publish.length > 0;
}

/** Makes the action of a confirmation. The page is then laid out anew, since the levels may have changed. */
const act = (to, body, done = () => {}) => async (headers) => {
  acting = true;
  try {
    await post(to, { based_on: revision, ...body }, headers);
  } catch (error) {
    acting = false;
    if (error instanceof MovedOn) fail(error);
    throw error;
  }
  done();
  goOn();
};

function goOn() {
  history.scrollRestoration = "manual"; // the offer is at the top
  location.reload();
}

async function record(event) {
  event.preventDefault();
  if (!$("#moved").hidden) return $("#moved").focus();
  const { body, seen } = (await showEffect()) ?? {};
  if (!seen) {
    if (!$("#problem").textContent && $("#effect").hidden) $("#problem").textContent = "Choose a level or another event first.";
    return;
  }
  confirm({
    target: `ASSESS · ${seen.mode.toUpperCase()} · ${earthquake}`,
    title: seen.title,
    lines: [`Your reading: ${seen.assessment.reading}`, ...effects(seen), "Nothing is sent now."],
    verb: "Record it",
    goOn,
    action: act(path, { ...body, based_on: seen.based_on }, () => sessionStorage.removeItem(STORE)),
  });
}

function send({ target }) {
  const kind = target.dataset.offer;
  if (!kind) return;
  const { mode, title } = offered;
  const warnings = kind === "adds" ? offered.warnings.map((words) => `! ${capital(words)}`) : [];
  const verb = kind === "adds" ? "Send" : "Publish";
  confirm({
    target: `${verb.toUpperCase()} · ${mode.toUpperCase()} · ${earthquake}`,
    title,
    lines: [`To ${named(offered[kind])}`, $("#reading")?.textContent ?? "It goes with relayd's own reading.", ...warnings],
    verb: `${verb} ${{ real: "REAL message", exercise: "exercise", test: "test" }[mode]}`,
    mode,
    goOn,
    action: act(`${path}/send`, { [kind]: true }),
  });
}

function review() {
  const { serial } = $("#serial").dataset;
  if (acting || serial === reviewed) return;
  reviewed = serial;
  showOffer();
}

function restore() {
  const saved = JSON.parse(sessionStorage.getItem(STORE)) ?? {};
  for (const [key, each] of fields()) {
    each.value ||= saved[key] ?? "";
    if (each.selectedIndex < 0) each.value = ""; // that choice is gone by now
    if (each.value) each.closest("details")?.setAttribute("open", "");
  }
}

if (form) {
  form.addEventListener("submit", record);
  form.addEventListener("input", ({ target }) => {
    sessionStorage.setItem(STORE, JSON.stringify(Object.fromEntries(fields().map(([key, each]) => [key, each.value]))));
    turn += 1;
    clearTimeout(waiting);
    waiting = setTimeout(showEffect, target.matches("select") ? 0 : 500);
  });
  $("#offer").addEventListener("click", send);
  $("#moved button").addEventListener("click", goOn);
  $("#close").addEventListener("click", () => sessionStorage.removeItem(STORE));
  document.addEventListener("live", review);
  restore();
  showOffer();
  showEffect();
}
