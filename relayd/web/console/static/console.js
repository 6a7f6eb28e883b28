// What every page has: the live parts, the keys, and buttons that call the API.

import { $, NoAnswer, bytesOf, items, letterOf, post, toBase64, valuesOf } from "./api.js";
import { confirm } from "./confirm.js";
import { follow, hasJustMoved } from "./live.js";

const MAX_ANSWERS_KB = 8 * 1024;

let fading;

function say(words) {
  $("#toast").textContent = words;
  clearTimeout(fading);
  fading = setTimeout(() => ($("#toast").textContent = ""), 8000);
}

function failed(error) {
  say(`${error instanceof NoAnswer ? "NOT KNOWN whether it was done." : "NOT DONE."} ${error.message}`);
}

/** `data-done` may quote the answer, as in "{queued} queued again". `data-said` is shown as it is. */
async function call({ post: path, done, said, next }, body, headers) {
  const answer = await post(path, body, headers);
  const quoting = (words) => words.replace(/\{(\w+)\}/g, (_, key) => answer[key]);
  if (next) location.assign(quoting(next));
  else say((said ?? quoting(done)) + (answer.institutions?.[1] ? ` It covers ${answer.institutions.join(", ")}.` : ""));
}

/** Whether a click is meant. One tap makes a record, so it must not land on a row that has just slid under the finger. */
function isMeant(button, clicks) {
  if (!("steady" in button.dataset) || !clicks) return true;
  if (clicks === 1 && hasJustMoved(button)) say("NOT RECORDED: the list has just moved. Look, and press again.");
  return clicks === 1 && !hasJustMoved(button);
}

document.addEventListener("click", async ({ target, detail }) => {
  const button = target.closest("button[data-post]");
  if (!button || !isMeant(button, detail)) return;
  const data = { ...button.dataset }; // the page may change while the question is open
  if (data.ask) {
    return confirm({
      target: data.target,
      title: data.ask,
      lines: data.lines?.split("\n"),
      verb: data.verb ?? button.textContent.trim(),
      mode: data.sends,
      action: (headers) => call(data, JSON.parse(data.body ?? "{}"), headers),
    });
  }
  if (button.hasAttribute("aria-busy")) return;
  button.setAttribute("aria-busy", "true");
  await call(data, JSON.parse(data.body ?? "{}")).catch(failed);
  button.removeAttribute("aria-busy");
});

// By what is asked. A key lasts until its answer leads to another page, so a second press is harmless.
const keys = {};
const keyFor = (...asked) => (keys[JSON.stringify(asked)] ??= toBase64(crypto.getRandomValues(new Uint8Array(18))));

// A drill is previewed first, so that the question can say what would go out.
async function propose(previewPath, path, body, describe, next, key = null) {
  try {
    const seen = await post(previewPath, body);
    const { title, lines, ...rest } = describe(seen);
    const action = () => call({ post: path, next }, body, key ? { "Idempotency-Key": key } : {});
    confirm({ title, lines: [...lines, ...seen.warnings], ...rest, key, action });
  } catch (error) {
    say(error.message);
  }
}

document.addEventListener("click", ({ target }) => {
  const { test: path, ring } = target.closest("button[data-test]")?.dataset ?? {};
  if (target.id === "choose-exercise") $("#exercise-file").click();
  if (!path) return;
  const body = ring === undefined ? {} : { ring: true };
  const describe = ({ title, recipients }) => ({
    target: "SEND · TEST",
    title,
    lines: [`To ${recipients.length} addresses`, ...(body.ring ? ["! It also rings people on their telephones."] : [])],
    verb: "Send test",
    mode: "test",
  });
  propose(`${path}/preview`, path, body, describe, "/board?id={id}", keyFor(path, body));
});

document.addEventListener("change", async ({ target }) => {
  if (target.id !== "exercise-file" || !target.files.length) return;
  const [file] = target.files;
  target.value = "";
  let toml;
  try {
    toml = (await post("/console/decode", { base64: await bytesOf(file) })).text;
  } catch (error) {
    return say(error.message);
  }
  const span = (s) => `${Math.floor(s / 60)} min${s % 60 ? ` ${s % 60} s` : ""}`;
  const describe = ({ name, steps }) => ({
    target: "START · EXERCISE",
    title: `Start “${name}” now?`,
    lines: steps.map((step) => `+${span(step.offset_s)}: ${step.title}, to ${step.recipients}`),
    verb: "Start exercise",
    mode: "exercise",
  });
  propose("/api/v1/exercise/preview", "/api/v1/exercise/start", { toml }, describe, "/drills");
});

/** Acts on each of these alarms. One that has cleared meanwhile does not stop the rest. */
async function onAlarms(action, keys, body, done) {
  let problem = null;
  for (const key of JSON.parse(keys)) {
    await post(`/api/v1/alarms/${action}`, { key, ...body }).catch((error) => (problem = error));
  }
  if (problem) failed(problem);
  else say(done);
}

document.addEventListener("click", ({ target, detail }) => {
  const button = target.closest("button[data-silence], button[data-take]");
  if (!button || !isMeant(button, detail)) return;
  const { silence, minutes, take } = button.dataset;
  const undo = "undo" in button.dataset;
  if (take) onAlarms("take", take, { undo }, undo ? "Given back. It sounds again." : "Taken. It is on the record that you deal with it.");
  else onAlarms("silence", silence, { minutes: +minutes }, +minutes ? `Silenced for ${minutes} minutes. It is on the record.` : "The silence has ended.");
});

const answers = $("#answers-file");

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button[data-answers]");
  if (!button) return;
  answers.dataset.post = button.dataset.answers;
  if ("undo" in button.dataset) changeAnswers(() => ({ undo: true }));
  else answers.click();
});

answers.addEventListener("change", async () => {
  const [file] = answers.files;
  if (file) await changeAnswers(async () => ({ name: file.name, base64: await bytesOf(file, MAX_ANSWERS_KB) }));
  answers.value = "";
});

/** Shows what an import, or its undoing, would change, and asks. */
async function changeAnswers(request) {
  const path = answers.dataset.post;
  const report = (title, lines) => {
    $("#imported-title").textContent = title;
    $("#imported ul").replaceChildren(...items(lines));
    $("#imported").showModal();
  };
  try {
    const body = await request();
    const seen = await post(`${path}/preview`, body);
    const named = [["New answers", seen.added], ["Changed answers", seen.changed], ["! Answers that would no longer count", seen.removed]];
    const lines = named.filter(([, names]) => names.length).map(([what, names]) => `${what}, ${names.length}: ${names.slice(0, 30).join(", ")}`);
    if (!seen.answers) return report("Nothing was imported", seen.warnings.slice(0, 50));
    const said = body.undo ? "The import is taken back." : `Answers imported: ${seen.answers}. The report now has them.`;
    confirm({
      title: body.undo ? `Take back the import of ${seen.file}?` : `Import ${seen.file}?`,
      lines: [...(lines.length ? lines : ["No answer that counts would change."]), ...seen.warnings, ...seen.flags].slice(0, 50),
      verb: body.undo ? "Take it back" : "Import",
      action: () => call({ post: path, said }, { ...body, based_on: seen.revision }),
    });
  } catch (error) {
    report("Nothing was changed", [error.message]);
  }
}

$("#annex-form")?.addEventListener("submit", async (event) => {
  event.preventDefault();
  // Only what this officer has changed, so that a colleague's answers stay.
  const changed = [...event.target.elements].filter((each) => each.name && each.value !== each.defaultValue);
  const texts = (which) => Object.fromEntries(changed.map((each) => [each.name, each[which]]));
  const body = { answers: texts("value"), seen: texts("defaultValue") };
  try {
    await call({ ...event.target.dataset, said: "The answers are saved, and stand in the report." }, body);
    for (const each of changed) each.defaultValue = body.answers[each.name];
  } catch (error) {
    failed(error);
  }
});

const ack = $("#ack");

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button[data-ack]");
  if (!button) return;
  const form = $("form", ack);
  form.reset();
  form.dataset.post = button.dataset.ack;
  form.elements.who.value = button.dataset.who;
  $("#ack-place").textContent = button.dataset.place;
  $("#ack-target").textContent = button.dataset.target;
  $(".error", ack).textContent = "";
  ack.showModal();
});

$("#ack-back").addEventListener("click", () => ack.close());
$("form", ack).addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = event.target;
  if (form.hasAttribute("aria-busy")) return;
  form.setAttribute("aria-busy", "true");
  try {
    await call(form.dataset, valuesOf(form));
    ack.close();
  } catch (error) {
    $(".error", ack).textContent = error.message;
  }
  form.removeAttribute("aria-busy");
});

document.addEventListener("keydown", (event) => {
  const typing = event.target.closest("input, textarea, select, dialog");
  if (event.key === "Escape" && !$("dialog[open]")) typing?.blur();
  if (typing || event.ctrlKey || event.metaKey || event.altKey) return;
  const link = $(`nav a[data-keys*="${letterOf(event)}"]`);
  if (link?.offsetParent) link.click();
});

follow();
