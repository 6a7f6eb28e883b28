// The Send page. Nothing can be sent but what the preview shows, and it is sent once.

import { $, MovedOn, NoAnswer, bytesOf, hms, items, now, post, toBase64, valuesOf } from "./api.js";
import { confirm, overtake } from "./confirm.js";
import { tick } from "./live.js";
import * as following from "./next.js";
import { productKeys, showFiles, showProducts, withFiles } from "./products.js";

const ABANDONED_MS = 10 * 60 * 1000; // after this long untouched, TS0 starts again
const form = $("#draft");
const STORE = `draft${location.search}`;
const { next } = following;
const text = form.elements.text;
const panel = $("#preview");
const emptyPanel = panel.innerHTML;
const button = $("#send");

const ownRevision = form.dataset.revision || null; // of the event that this page is for, if it is for one

const draft = {
  file: null, // an upload's own bytes, until its text is edited
  ts0: null,
  touched: 0,
  key: "", // makes a repeat harmless
  tried: null, // the key of a send whose answer has not come
  edited: false, // whether the text is the officer's own
  drafted: false, // whether the form has written it
  behind: false, // whether it has to be drafted again
  event: null, // with `revision`, the event as the officer has seen it
  revision: ownRevision,
  since: [], // the changes that the officer has gone on from
  products: [], // as they were drafted, if the centre has any
  attachments: [],
};
let moved = null; // how the event has changed, until the officer goes on
let sending = false; // or leaving
let reviewed = $("#serial").dataset.serial; // the newest message that the preview allows for
let turn = 0; // only the answer to the latest question counts
let shown = null; // the preview of the draft as it stands, once it has come
let wanted = false; // whether Send was pressed before that
let tab = "order";
let viewed = 0; // which of the products the preview shows
let waiting;

function body() {
  const fields = new FormData(form);
  const same = fields.has("same") && !draft.products.length;
  const groups = (fields.get("groups") ?? "").split(/[;,]/).map((name) => name.trim());
  const { purpose, original } = form.dataset;
  return {
    ...(draft.file ? { base64: draft.file.base64 } : { text: text.value }),
    channels: fields.getAll("channels"),
    again: fields.has("again"),
    ring: fields.has("ring"),
    by_rules: fields.has("by_rules"),
    based_on: draft.revision,
    ...(same ? { recipients_of: original } : { groups: groups.filter(Boolean) }),
    ...(draft.attachments.length && { attachments: draft.attachments }),
    ...(draft.products.length
      ? productKeys(draft.products, purpose)
      : {
          ...JSON.parse(form.dataset.send),
          ...(fields.get("product") && { product: fields.get("product") }),
          ...(["update", "end", "cancel"].includes(purpose) && { event: original }),
          ...(purpose === "retract" && { retracts: original }),
          ...(["correct", "amend"].includes(purpose) && { [purpose]: original }),
        }),
  };
}

/** A product that the officer has left out stays so when the texts are drafted again. */
function setProducts(products = []) {
  const off = draft.products.filter((each) => each.off).map((each) => each.product);
  if (form.elements.product && (products.length || draft.products.length)) form.elements.product.value = products[0]?.product ?? "";
  draft.products = products.map((each, n) => ({ ...each, off: n > 0 && off.includes(each.product) }));
  showProducts(draft.products, () => edited(true));
}

function setFiles(files) {
  draft.attachments = files;
  showFiles(files, (file) => {
    setFiles(files.filter((each) => each !== file));
    changed();
  });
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
  $("#doubt").hidden = !draft.tried || sending;
  $("#moved span").hidden = Boolean(draft.tried);
  const several = draft.products.slice(1).some((each) => !each.off);
  const { groups, same, product } = form.elements;
  if (same) same.closest("label").hidden = draft.products.length > 0;
  groups.disabled = several || Boolean(same?.checked && !draft.products.length);
  if (product) product.disabled = draft.products.length > 0;
}

const fields = () => [...form.elements].filter((each) => each.name);

const newKey = () => toBase64(crypto.getRandomValues(new Uint8Array(18)));

function changed(pause = 0) {
  draft.key = newKey();
  if (text.value.trim()) begin();
  save();
  refresh(pause);
}

function save() {
  if (sending && !draft.tried) return; // the page is being left
  const values = fields().map((each) => (each.type === "checkbox" ? each.checked : each.value));
  const notes = $("#notes").textContent;
  const keep = (draft) => sessionStorage.setItem(STORE, JSON.stringify({ draft, values, notes, id: form.dataset.draft, next: next && following.saved() }));
  try {
    keep(draft);
  } catch {
    keep({ ...draft, attachments: [] }); // the browser has little room, and the text matters more
  }
}

/** Takes the preview away, so that nothing can be sent, and says why. */
function withhold(error) {
  shown = null;
  wanted = false;
  panel.innerHTML = emptyPanel;
  panel.removeAttribute("aria-busy");
  button.dataset.mode = "";
  $("#problem").textContent = error?.message ?? "";
  if (!(error instanceof MovedOn)) return;
  $("#problem").textContent = "Nothing can be sent until you go on from the new state of the event.";
  overtake(error);
  if (error.revision === moved?.revision) return;
  moved = error;
  draft.event = error.event;
  $("#moved ul").replaceChildren(...items(moved.lines));
  show();
  $("#moved").scrollIntoView({ block: "nearest" });
}

/** A text on the blank page finds its own event. */
function setEvent(event = null, revision = null) {
  if (ownRevision) return;
  Object.assign(draft, { event, revision, since: [] });
  moved = null;
}

/** Whether the text is now of another event, in which nothing has happened while the officer wrote. */
const isOfAnotherEvent = (error) =>
  error instanceof MovedOn && !ownRevision && error.event !== draft.event && !(error.at > new Date(draft.ts0));

async function goOn() {
  if (!moved) return;
  Object.assign(draft, { revision: moved.revision, since: [...draft.since, ...moved.lines] });
  moved = null;
  // A seismic draft is written afresh while it waits. After that, this text is the only copy.
  const waits = form.dataset.draft && (await look(`/api/v1/drafts/${form.dataset.draft}`))?.text;
  draft.behind ||= Boolean(waits || draft.drafted) && !draft.edited;
  if (!next && !draft.behind) return changed();
  turn += 1;
  save();
  location.reload(); // the form shows the levels, so it is laid out anew
}

/** Returns nothing while the daemon is away, which the page already says. */
const look = (path) => fetch(path, { signal: AbortSignal.timeout(5000) }).then((answer) => answer.json()).catch(() => null);

/** Finds out what became of a send whose answer was lost. Returns whether the daemon could say. */
async function resolve() {
  const { tried } = draft;
  const id = (await look(`/console/tried?key=${encodeURIComponent(tried)}`))?.id;
  if (sending || tried !== draft.tried) return false;
  $("#doubt span").textContent = id === null ? "The daemon has no record of it so far. To send this same text again is safe." : "Do not send it another way before you have looked.";
  if (!id) return id === null;
  if (tried === draft.key) leave(`/console/sent?id=${id}`);
  draft.tried = null; // if the text has changed since, the preview tells of it as of any other message
  save();
  show();
  return true;
}

function leave(path) {
  sending = true;
  draft.tried = null;
  sessionStorage.removeItem(STORE);
  location.replace(path);
}

/** Looks at the draft again once a message has been accepted. The officer's own is no conflict. */
async function review() {
  const isTrying = () => sending || (draft.tried && $("#confirm[open]"));
  const { serial } = $("#serial").dataset;
  if (draft.tried && !isTrying() && !(await resolve())) return;
  if (isTrying() || serial === reviewed) return;
  reviewed = serial;
  await ask();
}

const ask = () => (draft.behind ? redraft() : preview());

function refresh(pause) {
  shown = null;
  wanted = false;
  turn += 1;
  show();
  panel.setAttribute("aria-busy", "true");
  clearTimeout(waiting);
  waiting = setTimeout(ask, pause);
}

async function redraft() {
  const mine = ++turn;
  try {
    const answer = await post(next.dataset.post, { ...following.wanted(), based_on: draft.revision });
    if (mine !== turn) return;
    text.value = answer.text;
    setProducts(answer.products);
    $("#notes").textContent = answer.notes.join("\n");
  } catch (error) {
    if (mine === turn) withhold(error);
    return;
  }
  Object.assign(draft, { file: null, behind: false, drafted: true });
  const pressed = wanted;
  changed();
  wanted = pressed;
}

/** The text is now the officer's own, or else it is to follow the form. */
function edited(byHand) {
  Object.assign(draft, { edited: byHand, behind: !byHand });
  if (next) following.lock(byHand);
}

const which = () => (viewed ? `?product=${viewed}` : "");

async function preview() {
  const mine = ++turn;
  const asked = body();
  let answer = null;
  let problem = null;
  try {
    if (!asked.channels.length) throw new Error("Choose at least one channel.");
    if (text.value.trim()) answer = await post(`/console/preview${which()}`, asked);
  } catch (error) {
    problem = error;
  }
  if (mine !== turn || sending) return;
  if (isOfAnotherEvent(problem)) {
    setEvent();
    return preview();
  }
  $("#again").hidden = !(answer?.repeat_of || asked.again);
  if (!answer) return withhold(problem);
  asked.based_on = draft.revision ??= answer.event?.revision ?? null;
  draft.event = answer.event?.id ?? null;
  moved = null;
  shown = { ...answer, asked, key: draft.key };
  save();
  show();
  panel.removeAttribute("aria-busy");
  panel.innerHTML = answer.html;
  $("#problem").textContent = "";
  button.dataset.mode = answer.mode;
  openTab($(`#tab-${tab}`) ? tab : "order");
  if (wanted) send();
}

function send() {
  if (moved) return $("#moved").focus();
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
    since: draft.since,
    lines: [
      ...[...drafting].map((words) => `! ${words}`),
      ...[...panel.querySelectorAll("[data-confirm]")].map((each) => each.dataset.confirm),
    ],
    verb: { real: "Send REAL message", exercise: "Send exercise", test: "Send test" }[mode],
    mode,
    key,
    goOn,
    action: async (headers) => {
      const earlier = draft.tried;
      sending = true;
      draft.tried = key;
      save();
      try {
        const once = { ...headers, "Idempotency-Key": key };
        const { id } = await post("/api/v1/bulletins", { ...asked, ts0: draft.ts0, not_event: other?.id }, once);
        leave(`/console/sent?id=${id}`);
      } catch (error) {
        sending = false;
        if (!(error instanceof NoAnswer)) draft.tried = earlier;
        save();
        if (error instanceof MovedOn) withhold(error);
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
    const { pages, images } = await post(`/console/fax${which()}`, shown.asked);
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

async function listen(place) {
  const status = $("[role=status]", place);
  status.textContent = "Making the sound…";
  try {
    const { wav } = await post(`/console/voice${which()}`, shown.asked);
    const player = Object.assign(new Audio(`data:audio/wav;base64,${wav}`), { controls: true, autoplay: place.isConnected });
    place.replaceChildren(player);
  } catch (error) {
    status.textContent = error.message;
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
    setProducts(answer.products);
    if (answer.revision) setEvent(answer.event, answer.revision);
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
  if (!text.value.trim()) {
    draft.ts0 = null;
    setEvent();
    setProducts();
  }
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
$("#confirm").addEventListener("close", () => {
  $("#doubt").scrollIntoView({ block: "nearest" });
  review();
});
document.addEventListener("live", review);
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
$("#attach").addEventListener("click", () => $("#attachments").click());
$("#attachments").addEventListener("change", async ({ target }) => {
  try {
    setFiles(await withFiles(draft.attachments, target.files));
    changed();
  } catch (error) {
    $("#problem").textContent = error.message;
  }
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
$("#clear").addEventListener("click", () => leave("/send"));

panel.addEventListener("click", ({ target }) => {
  const chosen = target.closest("[role=tab]");
  if (chosen) openTab(chosen.dataset.tab);
  if (target.dataset.product) {
    viewed = Number(target.dataset.product);
    refresh(0);
  }
  if (target.id === "listen" && shown) listen($("#spoken"));
});
panel.addEventListener("keydown", ({ target, key }) => {
  const next = { ArrowLeft: target.previousElementSibling, ArrowRight: target.nextElementSibling };
  if (target.getAttribute("role") !== "tab" || !next[key]) return;
  next[key].focus();
  openTab(next[key].dataset.tab);
});

/** The draft that this tab has kept, if it still fits the page. */
function stored() {
  const saved = JSON.parse(sessionStorage.getItem(STORE));
  if (!saved?.draft.ts0 || saved.values.length !== fields().length) return null;
  if (!saved.draft.since) {
    // An earlier release kept no revision, and the form's fields by position. The text has them all.
    const tried = saved.tried ? saved.draft.key : null;
    Object.assign(saved.draft, { tried, edited: true, behind: false, revision: ownRevision && "unknown" });
    Object.assign(saved, { id: "", next: { rows: 0, values: {} } });
  }
  // A draft from the seismic system is replaced by its revision, unless it may have been sent.
  return saved.id === form.dataset.draft || saved.draft.tried ? saved : null;
}

const saved = stored();
const untouched = text.value === text.defaultValue; // a quick paste may be here before this script
const waitingProducts = JSON.parse(form.dataset.products);
setProducts(waitingProducts);
if (untouched && saved) {
  Object.assign(draft, saved.draft);
  showProducts(draft.products, () => edited(true));
  setFiles(draft.attachments);
  fields().forEach((each, n) => (each[each.type === "checkbox" ? "checked" : "value"] = saved.values[n]));
  if (next) {
    following.restore(saved.next);
    following.lock(draft.edited);
  }
  if (draft.behind && !next) {
    text.value = text.defaultValue; // the seismic draft, written afresh
    setProducts(waitingProducts);
    draft.behind = false;
    draft.key = newKey();
  } else $("#notes").textContent = saved.notes ?? "";
  if (!next) text.select(); // so that a paste replaces an old draft, and does not join it
  show();
  if (!draft.tried) panel.setAttribute("aria-busy", "true");
  reviewed = null;
  review();
} else if (new URLSearchParams(location.search).has("sample") && $("[data-template=sample]")) {
  $("[data-template=sample]").click();
} else {
  if (next) edited(!untouched);
  if (text.value) draft.behind = false;
  changed();
}
