// The Send page. Nothing can be sent but what the preview shows, and it is sent once.

import { $, MovedOn, NoAnswer, bytesOf, hms, items, now, post, toBase64, valuesOf } from "./api.js";
import { confirm, overtake } from "./confirm.js";
import { tick } from "./live.js";
import * as following from "./next.js";

const ABANDONED_MS = 10 * 60 * 1000; // after this long untouched, TS0 starts again
const form = $("#draft");
const STORE = `draft${location.search}`;
const { next } = following;
const text = form.elements.text;
const panel = $("#preview");
const emptyPanel = panel.innerHTML;
const button = $("#send");

// `file` holds an upload's own bytes until its text is edited. `key` makes a repeat harmless.
// The text is `behind` while the form holds a change that it lacks; `drafted` once the form wrote it.
// `revision` is that of the event as the officer has seen it. A pasted text takes it from its
// preview, and a drafted one is `bound` to the one that it was drafted from. `since` has the changes
// that the officer has gone on from. `tried` is the key of a send whose answer has not come.
const { revision } = form.dataset;
let draft = { file: null, ts0: null, touched: 0, key: "", edited: false, behind: false, drafted: false };
Object.assign(draft, { revision: revision || null, bound: Boolean(revision), since: [], tried: null });
let moved = null; // how the event has changed, until the officer goes on
let sending = false;
let serial = $("#serial").dataset.serial;
let shown = null; // the preview of the draft as it stands, once it has come
let wanted = false; // whether Send was pressed before that
let tab = "order";
let waiting;

function body() {
  const fields = new FormData(form);
  const same = fields.has("same");
  const groups = (fields.get("groups") ?? "").split(/[;,]/).map((name) => name.trim());
  const { purpose, original } = form.dataset;
  return {
    ...(draft.file ? { base64: draft.file.base64 } : { text: text.value }),
    channels: fields.getAll("channels"),
    again: fields.has("again"),
    by_rules: fields.has("by_rules"),
    based_on: draft.revision,
    ...JSON.parse(form.dataset.send),
    ...(same ? { recipients_of: original } : { groups: groups.filter(Boolean) }),
    ...(["update", "end", "cancel"].includes(purpose) && { event: original }),
    ...(purpose === "retract" && { retracts: original }),
    ...(["correct", "amend"].includes(purpose) && { [purpose]: original }),
  };
}

function begin() {
  if (now() - draft.touched > ABANDONED_MS) draft.ts0 = null;
  draft.ts0 ??= now().toISOString();
  draft.touched = +now();
  show();
}

function show() {
  $("#began").hidden = !draft.ts0;
  if (draft.ts0) {
    $("#ts0").textContent = hms(new Date(draft.ts0));
    $("#elapsed").dataset.since = draft.ts0;
    tick();
  }
  $("#file-name").textContent = draft.file ? `${draft.file.name}, as it was saved` : "";
  $("#moved").hidden = !moved;
  $("#moved ul").replaceChildren(...items(moved?.lines ?? []));
  $("#doubt").hidden = !draft.tried || sending;
  form.elements.groups.disabled = Boolean(form.elements.same?.checked);
}

const fields = () => [...form.elements].filter((each) => each.name);

function changed(pause = 0) {
  draft.key = toBase64(crypto.getRandomValues(new Uint8Array(18)));
  if (text.value.trim()) begin();
  save();
  refresh(pause);
}

function save() {
  const values = fields().map((each) => (each.type === "checkbox" ? each.checked : each.value));
  const notes = $("#notes").textContent;
  sessionStorage.setItem(STORE, JSON.stringify({ draft, values, notes, id: form.dataset.draft, next: next && following.saved() }));
}

/** Returns the words for any other problem. */
function report(error) {
  if (!(error instanceof MovedOn)) return error.message;
  const isNews = !moved;
  moved = error;
  overtake(moved, goOn);
  show();
  if (isNews) $("#moved").scrollIntoView({ block: "nearest" });
  return "Nothing can be sent until you go on from the new state of the event.";
}

function goOn() {
  Object.assign(draft, { revision: moved.revision, since: [...draft.since, ...moved.lines] });
  draft.behind ||= draft.drafted && !draft.edited;
  moved = null;
  if (!next) return changed();
  save();
  location.reload(); // the form shows the levels, so it is laid out anew
}

/** Finds out what became of a send whose answer was lost. Returns whether this page is done. */
async function resolve() {
  if (!draft.tried || $("#confirm[open]")) return false;
  let id;
  try {
    const asked = `/console/tried?key=${encodeURIComponent(draft.tried)}`;
    ({ id } = await (await fetch(asked, { signal: AbortSignal.timeout(5000) })).json());
  } catch {
    // The daemon is away, which the page already says.
  }
  $("#doubt span").textContent = id === null ? "The daemon has no record of it so far. To send this same text again is safe." : "Do not send it another way before you have looked.";
  if (!id) return false;
  if (draft.tried === draft.key) leave(id);
  else Object.assign(draft, { tried: null }); // the next preview tells of it, as of any other message
  return Boolean(draft.tried);
}

function leave(id) {
  sessionStorage.removeItem(STORE);
  location.replace(`/console/sent?id=${id}`);
}

/** Looks again at what the page shows, since a message has been accepted. */
async function review() {
  if (sending || (draft.tried && $("#confirm[open]")) || (await resolve())) return;
  await (draft.behind ? redraft() : preview());
}

function refresh(pause) {
  shown = null;
  wanted = false;
  show();
  panel.setAttribute("aria-busy", "true");
  clearTimeout(waiting);
  waiting = setTimeout(draft.behind ? redraft : preview, pause);
}

async function redraft() {
  const { key } = draft;
  const stale = () => key !== draft.key;
  try {
    const answer = await post(next.dataset.post, { ...following.wanted(), based_on: draft.revision });
    if (stale()) return;
    text.value = answer.text;
    $("#notes").textContent = answer.notes.join("\n");
  } catch (error) {
    if (stale()) return;
    $("#problem").textContent = report(error);
    panel.innerHTML = emptyPanel;
    panel.removeAttribute("aria-busy");
    button.dataset.mode = "";
    return;
  }
  draft.file = null;
  draft.behind = false;
  draft.drafted = true;
  const pressed = wanted;
  changed();
  wanted = pressed;
}

/** The text is now the officer's own, or else it is to follow the form. */
function edited(byHand) {
  if (!next) return;
  Object.assign(draft, { edited: byHand, behind: !byHand });
  following.lock(byHand);
}

async function preview() {
  const { key } = draft;
  const asked = body();
  let answer = null;
  let problem = null;
  try {
    if (!asked.channels.length) throw new Error("Choose at least one channel.");
    if (text.value.trim()) answer = await post("/console/preview", asked);
  } catch (error) {
    problem = error;
  }
  if (key !== draft.key || sending) return;
  if (answer) {
    asked.based_on = draft.revision ??= answer.event?.revision ?? null;
    moved = null;
    save();
    show();
  }
  panel.removeAttribute("aria-busy");
  panel.innerHTML = answer?.html ?? emptyPanel;
  $("#problem").textContent = problem ? report(problem) : "";
  $("#again").hidden = !(answer?.repeat_of || asked.again);
  shown = answer && { ...answer, asked, key };
  button.dataset.mode = answer?.mode ?? "";
  if (!answer) return;
  openTab($(`#tab-${tab}`) ? tab : "order");
  if (wanted) send();
}

function send() {
  if (!shown) {
    if (!panel.hasAttribute("aria-busy")) refresh(0); // the daemon may be back
    wanted = true;
    return;
  }
  wanted = false;
  const { asked, key, mode, repeat_of, event, notes } = shown;
  if (repeat_of) return form.elements.again.focus();
  begin();
  const other = event?.fits_better;
  const drafting = new Set([...$("#notes").textContent.split("\n"), ...notes].filter(Boolean));
  confirm({
    target: $("#target").textContent,
    doubt: other ? `The text fits another event better: ${other.earthquake}. Yes, I mean ${event.earthquake}.` : "",
    title: $("#title").textContent,
    lines: [
      ...draft.since.map((words) => `Since you began: ${words}`),
      ...[...drafting].map((words) => `! ${words}`),
      ...[...panel.querySelectorAll("[data-confirm]")].map((each) => each.dataset.confirm),
    ],
    verb: { real: "Send REAL message", exercise: "Send exercise", test: "Send test" }[mode],
    mode,
    key,
    action: async (headers) => {
      const earlier = draft.tried;
      sending = true;
      draft.tried = key;
      save();
      try {
        const once = { ...headers, "Idempotency-Key": key };
        leave((await post("/api/v1/bulletins", { ...asked, ts0: draft.ts0, not_event: other?.id }, once)).id);
      } catch (error) {
        sending = false;
        if (!(error instanceof NoAnswer)) draft.tried = earlier;
        save();
        report(error);
        show();
        throw error;
      }
    },
  });
}

async function openTab(name) {
  tab = name;
  for (const each of panel.querySelectorAll("[role=tab]")) {
    const chosen = each.dataset.tab === name;
    each.setAttribute("aria-selected", chosen);
    each.tabIndex = chosen ? 0 : -1;
    $(`#panel-${each.dataset.tab}`).hidden = !chosen;
  }
  const sheets = $("#sheets");
  if (name !== "fax" || !shown || sheets.dataset.asked) return;
  sheets.dataset.asked = "yes";
  try {
    const { pages, images } = await post("/console/fax", shown.asked);
    sheets.replaceChildren(
      ...images.map((png, n) =>
        Object.assign(new Image(), {
          src: `data:image/png;base64,${png}`,
          alt: `Fax page ${n + 1} of ${pages}`,
        }),
      ),
      pages > images.length ? `The first ${images.length} of ${pages} pages.` : "",
    );
  } catch (error) {
    sheets.textContent = error.message;
  }
}

/** Puts the daemon's text in the box: a file's, a template's or a composed one. */
async function take(path, request, file = null, errors = $("#problem")) {
  begin();
  errors.textContent = "";
  try {
    const answer = await post(path, request);
    text.value = answer.text;
    $("#notes").textContent = answer.notes.join("\n");
    if (!revision) Object.assign(draft, { revision: answer.revision ?? null, bound: Boolean(answer.revision) });
  } catch (error) {
    errors.textContent = error.message;
    return;
  }
  draft.file = file;
  edited(true);
  $("#compose").open = false;
  text.focus();
  text.setSelectionRange(0, 0);
  text.scrollTop = 0;
  changed();
}

async function upload(file) {
  if (!file) return;
  let base64;
  try {
    base64 = await bytesOf(file);
  } catch (error) {
    $("#problem").textContent = error.message;
    return;
  }
  await take("/console/decode", { base64 }, { name: file.name, base64 });
}

form.addEventListener("input", ({ target }) => {
  if (target === text) {
    draft.file = null;
    edited(true);
    // Another text may be of another event.
    draft.bound &&= Boolean(revision || text.value.trim());
    if (!draft.bound) Object.assign(draft, { revision: null, since: [] });
  }
  if (!text.value.trim()) draft.ts0 = null;
  changed(target.type === "checkbox" ? 0 : 200);
});
next?.addEventListener("input", () => {
  edited(false);
  changed(400);
});
$("#edited button")?.addEventListener("click", () => {
  edited(false);
  changed();
});
form.addEventListener("submit", (event) => event.preventDefault());
button.addEventListener("click", send);
$("#moved button").addEventListener("click", goOn);
$("#confirm").addEventListener("close", () => draft.tried && review());
document.addEventListener("live", () => {
  const before = serial;
  serial = $("#serial").dataset.serial;
  if (serial !== before) review();
  else resolve();
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey) || $("dialog[open]")) return;
  event.preventDefault();
  send();
});

$("#open").addEventListener("click", () => $("#file").click());
$("#file").addEventListener("change", async ({ target }) => {
  await upload(target.files[0]);
  target.value = "";
});
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  upload(event.dataTransfer.files[0]);
});
for (const each of document.querySelectorAll("[data-template]")) {
  each.addEventListener("click", () => take("/console/template", { name: each.dataset.template }));
}
$("#compose form").addEventListener("input", begin);
$("#compose form").addEventListener("submit", (event) => {
  event.preventDefault();
  take("/console/compose", valuesOf(event.target), null, $("#compose .error"));
});
$("#clear").addEventListener("click", () => {
  sessionStorage.removeItem(STORE);
  location.replace("/send");
});

panel.addEventListener("click", ({ target }) => {
  const chosen = target.closest("[role=tab]");
  if (chosen) openTab(chosen.dataset.tab);
});
panel.addEventListener("keydown", ({ target, key }) => {
  const next = { ArrowLeft: target.previousElementSibling, ArrowRight: target.nextElementSibling };
  if (target.getAttribute("role") !== "tab" || !next[key]) return;
  next[key].focus();
  openTab(next[key].dataset.tab);
});

const saved = JSON.parse(sessionStorage.getItem(STORE));
const untouched = text.value === text.defaultValue; // a quick paste may be here before this script
// A draft from the seismic system is replaced by its revision, unless it may have been sent.
const isCurrent = saved?.id === form.dataset.draft || saved?.draft.tried;
if (untouched && saved?.draft.ts0 && isCurrent && saved.values.length === fields().length) {
  draft = saved.draft;
  fields().forEach((each, n) => (each[each.type === "checkbox" ? "checked" : "value"] = saved.values[n]));
  $("#notes").textContent = saved.notes;
  if (next) {
    following.restore(saved.next);
    following.lock(draft.edited);
  }
  if (!next) text.select(); // so that a paste replaces an old draft, and does not join it
  show();
  panel.setAttribute("aria-busy", "true");
  review();
} else if (new URLSearchParams(location.search).has("sample") && $("[data-template=sample]")) {
  $("[data-template=sample]").click();
} else {
  if (next) edited(!untouched);
  if (text.value) draft.behind = false;
  changed();
}
