// The Send page. Nothing can be sent but what the preview shows, and it is sent once.

import { $, bytesOf, hms, now, post, toBase64, valuesOf } from "./api.js";
import { confirm } from "./confirm.js";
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
// The text is `behind` while the form holds a change that it lacks.
let draft = { file: null, ts0: null, touched: 0, key: "", edited: false, behind: false };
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
  form.elements.groups.disabled = Boolean(form.elements.same?.checked);
}

const fields = () => [...form.elements].filter((each) => each.name);

function changed(pause = 0) {
  draft.key = toBase64(crypto.getRandomValues(new Uint8Array(18)));
  if (text.value.trim()) begin();
  save();
  refresh(pause);
}

function save(tried = false) {
  const values = fields().map((each) => (each.type === "checkbox" ? each.checked : each.value));
  const { after } = form.dataset;
  sessionStorage.setItem(STORE, JSON.stringify({ draft, values, after, tried, next: next && following.saved() }));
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
    const answer = await post(next.dataset.post, following.wanted());
    if (stale()) return;
    text.value = answer.text;
    $("#notes").textContent = answer.notes.join("\n");
  } catch (error) {
    if (stale()) return;
    $("#problem").textContent = error.message;
    panel.innerHTML = emptyPanel;
    panel.removeAttribute("aria-busy");
    button.dataset.mode = "";
    return;
  }
  draft.file = null;
  draft.behind = false;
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
  let problem = "";
  try {
    if (!asked.channels.length) throw new Error("Choose at least one channel.");
    if (text.value.trim()) answer = await post("/console/preview", asked);
  } catch (error) {
    problem = error.message;
  }
  if (key !== draft.key) return;
  panel.removeAttribute("aria-busy");
  panel.innerHTML = answer?.html ?? emptyPanel;
  $("#problem").textContent = problem;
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
  const { asked, key, mode, repeat_of } = shown;
  if (repeat_of) return form.elements.again.focus();
  begin();
  confirm({
    title: $("#title").textContent,
    lines: [...panel.querySelectorAll("[data-confirm]")].map((each) => each.dataset.confirm),
    verb: { real: "Send REAL message", exercise: "Send exercise", test: "Send test" }[mode],
    mode,
    key,
    action: async (headers) => {
      save(true);
      const once = { ...headers, "Idempotency-Key": key };
      const { id } = await post("/api/v1/bulletins", { ...asked, ts0: draft.ts0 }, once);
      sessionStorage.removeItem(STORE);
      location.replace(`/console/sent?id=${id}`);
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
// A draft from before the event's latest message is out of date, unless it may be that message.
const moved = saved?.after !== form.dataset.after;
if (untouched && saved?.draft.ts0 && (!moved || saved.tried) && saved.values.length === fields().length) {
  draft = saved.draft;
  fields().forEach((each, n) => (each[each.type === "checkbox" ? "checked" : "value"] = saved.values[n]));
  if (next) {
    if (!moved) following.restore(saved.next);
    following.lock(draft.edited || moved);
  }
  if (!next) text.select(); // so that a paste replaces an old draft, and does not join it
  refresh(0);
} else if (new URLSearchParams(location.search).has("sample") && $("[data-template=sample]")) {
  $("[data-template=sample]").click();
} else {
  if (next) edited(!untouched);
  if (text.value) draft.behind = false;
  changed();
}
