// The form in which an officer marks a fax. It acts only on the events as the page was opened with them.

import { $, items, post } from "./api.js";
import { confirm } from "./confirm.js";

const MOST_NAMED = 30;
const LABELS = { sms: "SMS", voice: "call", cap: "CAP", wis2: "WIS2" };
const form = $("#marking form");
const path = `/api/v1/held/${form?.dataset.id}`;
const STORE = `marking:${form?.dataset.id}`;

let turn = 0; // only the answer to the latest question counts
let waiting;

const all = (selector) => [...form.querySelectorAll(selector)];
const chosen = () => $("[name=event]:checked", form);
const capital = (words) => words.charAt(0).toUpperCase() + words.slice(1);
const keyOf = (field) => JSON.stringify([field.type, field.name && field.value, field.closest(".coast")?.dataset.place, field.dataset.add]);

/** Offers only the events of the chosen mode. Where there is one, the officer has to choose. */
function offerEvents() {
  const labels = all("[data-of]");
  for (const label of labels) {
    label.hidden = label.dataset.of !== form.elements.mode.value;
    if (label.hidden) $("input", label).checked = false;
  }
  const fresh = $("[name=event]", form);
  const isAlone = labels.every((each) => each.hidden);
  if (isAlone || fresh.disabled) fresh.checked = isAlone;
  fresh.disabled = isAlone;
  $("#all").hidden = !chosen()?.value;
}

/** The body for the API. Throws what is still missing. */
function wanted() {
  const [levels, waves] = [{}, {}];
  for (const row of all(".coast").filter((each) => !each.closest("[hidden]"))) {
    const [level, wave] = [$("select", row).value, $("input", row)?.value.trim()];
    if (level) levels[row.dataset.place] = level;
    if (wave) waves[row.dataset.place] = wave;
  }
  for (const { value, dataset } of all("[data-add]")) {
    for (const name of value.split(/[,;]/).map((each) => each.trim()).filter(Boolean)) {
      if ((levels[name] ??= dataset.add) !== dataset.add) throw new Error(`${name} is given two levels. Give it one.`);
    }
  }
  if (!Object.keys(levels).length) return null;
  if (!chosen()) throw new Error("Choose the event that this fax belongs to.");
  const { value, dataset } = chosen();
  return { levels, waves, mode: form.elements.mode.value, event: value || null, based_on: dataset.revision ?? null };
}

function named(recipients) {
  const byName = new Map();
  for (const each of recipients) {
    const name = each.institution || each.country || each.address;
    byName.set(name, (byName.get(name) ?? new Set()).add(LABELS[each.channel] ?? each.channel));
  }
  const lines = [...byName].map(([name, channels]) => `${name}: ${[...channels].join(", ")}`);
  return lines.length > MOST_NAMED ? [...lines.slice(0, MOST_NAMED), `and ${lines.length - MOST_NAMED} more`] : lines;
}

function effects({ warnings, recipients, sent_to }) {
  const key = (each) => `${each.channel} ${each.address}`;
  const going = new Set(recipients.map(key));
  const spared = sent_to.filter((each) => !going.has(key(each))).length;
  return [
    ...warnings.map((words) => `! ${capital(words)}`),
    ...(recipients.length ? named(recipients) : ["Nobody new. Your levels go on the record."]),
    ...(spared ? [`${spared === 1 ? "1 address has" : `${spared} addresses have`} had the pages. They are not sent there again.`] : []),
  ];
}

/** Shows what the form would do. Returns that with its body, unless the form is empty, wrong or has changed since. */
async function showEffect() {
  const mine = ++turn;
  clearTimeout(waiting);
  try {
    const body = wanted();
    const seen = body && (await post(`${path}/preview`, body));
    if (mine !== turn) return null;
    if (seen?.obstacle) throw new Error(`${capital(seen.obstacle).replace(/[^.?]$/, "$&.")}`);
    $("#problem").textContent = "";
    $("#effect").hidden = !seen;
    if (seen) $("#effect ul").replaceChildren(...items(effects(seen)));
    return seen && { body, seen };
  } catch (error) {
    if (mine !== turn) return null;
    $("#effect").hidden = true;
    $("#problem").textContent = error.message;
    return null;
  }
}

async function send(event) {
  event.preventDefault();
  const { body, seen } = (await showEffect()) ?? {};
  if (!seen) {
    if (!$("#problem").textContent && $("#effect").hidden) $("#problem").textContent = "Mark at least one coast first.";
    return;
  }
  confirm({
    target: `SEND FAX · ${seen.mode.toUpperCase()} · ${chosen().dataset.name ?? "a new event"}`,
    title: form.dataset.title,
    lines: [`Your levels: ${seen.reading}`, ...effects(seen)],
    verb: `Send ${{ real: "REAL message", exercise: "exercise", test: "test" }[seen.mode]}`,
    mode: seen.mode,
    goOn: () => location.reload(),
    action: async (headers) => {
      const { bulletin } = await post(`${path}/release`, body, headers);
      sessionStorage.removeItem(STORE);
      location.assign(`/console/sent?id=${bulletin}`);
    },
  });
}

function remember() {
  const filled = all("input, select").filter((each) => (each.type === "radio" ? each.checked && !each.disabled : each.value));
  sessionStorage.setItem(STORE, JSON.stringify(Object.fromEntries(filled.map((each) => [keyOf(each), each.value]))));
}

function restore() {
  const saved = JSON.parse(sessionStorage.getItem(STORE)) ?? {};
  for (const each of all("input, select").filter((field) => keyOf(field) in saved)) {
    if (each.type === "radio") each.checked = true;
    else each.value = saved[keyOf(each)];
    each.closest("details")?.setAttribute("open", "");
  }
}

$("#turn")?.addEventListener("click", () => $("#pages").classList.toggle("turned"));

if (form) {
  form.addEventListener("submit", send);
  form.addEventListener("input", ({ target }) => {
    offerEvents();
    remember();
    turn += 1;
    clearTimeout(waiting);
    waiting = setTimeout(showEffect, target.type === "text" ? 500 : 0);
  });
  // Another officer may mark or discard it meanwhile.
  document.addEventListener("live", () => {
    if (form.hidden === !$("#can-be-marked")) return;
    form.hidden = !form.hidden;
    $("#body").scrollIntoView({ block: "nearest" });
  });
  restore();
  offerEvents();
  showEffect();
}
