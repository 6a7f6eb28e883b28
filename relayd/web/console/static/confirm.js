// The one confirmation. A drill takes a key press; a real message takes a typed word, so that
// the habit of drills cannot send it.

import { $, LoggedOut, MovedOn, NoAnswer, items, letterOf, loginPath, toBase64 } from "./api.js";

const dialog = $("#confirm");
const form = $("form", dialog);
const go = $("#confirm-go");
const doubted = new Set(); // the keys of messages whose answer was lost
let attempt = null;
let act = null;
let onward = null;
let unanswered = "";
let inDoubt = false; // whether an earlier try may have been carried out
let busy = false;
let stale = false; // whether what it shows is out of date, so that it can only be left

/**
 * `mode` is that of the message that would go out, if one would. `action` gets the headers
 * to send; the dialog stays open, with the reason, if it throws. With a `key`, it is done only once.
 * `target` names the action, the mode and the earthquake. `doubt` has to be ticked as a second yes.
 * `since` has what others did meanwhile. `goOn` is called if the event moves on and the officer follows it.
 */
export function confirm({ target = "", doubt = "", title, since = [], lines = [], verb, mode = "", key = null, goOn = null, action }) {
  if (dialog.open) return;
  const real = mode === "real";
  act = action;
  onward = goOn;
  unanswered = key ? "Trying again is safe: it is sent only once." : "Look before you try again.";
  inDoubt = doubted.has(key);
  attempt = key;
  form.reset();
  stale = go.hidden = $("#confirm-lines").hidden = false;
  tell("Since you began", since);
  $("#confirm-hint").hidden = $("#confirm-login").hidden = $("#confirm-on").hidden = true;
  $("#confirm-target").textContent = target;
  $("#confirm-other").hidden = $("#confirm-other").disabled = !doubt;
  $("#confirm-other span").textContent = doubt;
  dialog.dataset.mode = mode;
  for (const banner of dialog.querySelectorAll(".banner")) banner.hidden = banner.dataset.mode !== mode;
  $("#confirm-title").textContent = title;
  // A long list scrolls, so what calls for a second thought comes first.
  const warnings = lines.filter((words) => /^[!✕] /.test(words));
  const marked = items(warnings).map((each) => Object.assign(each, { className: "caution" }));
  $("#confirm-lines").replaceChildren(...marked, ...items(lines.filter((words) => !warnings.includes(words))));
  $("#confirm-error").textContent = "";
  $("#confirm-real").hidden = $("#confirm-real").disabled = !real;
  go.textContent = verb;
  go.disabled = real;
  dialog.showModal();
  // Nor may habit stop or discard anything: without a mode, Enter goes back.
  (real ? form.elements.word : mode ? go : $("#confirm-back")).focus();
}

function tell(heading, changes) {
  $("#confirm-since").hidden = !changes.length;
  $("#confirm-since h3").textContent = heading;
  $("#confirm-since ul").replaceChildren(...items(changes));
}

/** Puts what has changed in place of the question, in an open confirmation whose event has moved on. */
export function overtake(moved) {
  if (!dialog.open) return;
  stale = true;
  for (const id of ["go", "lines", "other", "real"]) $(`#confirm-${id}`).hidden = true;
  tell("What has changed", moved.lines);
  $("#confirm-error").textContent = outcome(moved);
  $("#confirm-on").hidden = false;
  $("#confirm-error").focus(); // not a button: the keys that were meant to send must press nothing
}

$("#confirm-on").addEventListener("click", () => {
  dialog.close();
  onward?.();
});

form.elements.word.addEventListener("input", ({ target }) => {
  go.disabled = !["REAL", "ΡΕΑΛ"].includes(target.value.trim().toUpperCase());
  $("#confirm-hint").hidden = !go.disabled || /^[ -~]*$/.test(target.value);
});
// On a layout of another alphabet, the keys R, E, A and L still spell the word.
form.elements.word.addEventListener("keydown", (event) => {
  const { target, key } = event;
  if (/^[ -~]+$/.test(key) || !letterOf(event) || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  target.setRangeText(letterOf(event), target.selectionStart, target.selectionEnd, "end");
  target.dispatchEvent(new Event("input"));
});

function outcome(error) {
  const done = dialog.dataset.mode ? "sent" : "done";
  if (error instanceof NoAnswer) {
    inDoubt = true;
    if (attempt) doubted.add(attempt);
    return `NOT KNOWN whether it was ${done}. ${error.message} ${unanswered}`;
  }
  if (inDoubt) return `NOT KNOWN whether the earlier try was ${done}. This one was not. ${error.message}`;
  return `NOT ${done.toUpperCase()}. ${error.message}`;
}

// A key that is still held down from opening the dialog is not an answer to it.
dialog.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && event.repeat) event.preventDefault();
});
// Nor is the second half of a double click.
go.addEventListener("click", (event) => event.detail > 1 && event.preventDefault());
dialog.addEventListener("cancel", (event) => busy && event.preventDefault());
dialog.addEventListener("close", () => dialog.open || form.reset());
$("#confirm-back").addEventListener("click", () => busy || dialog.close());

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (busy || stale || go.disabled) return;
  busy = true;
  form.setAttribute("aria-busy", "true");
  const { second_name: name, second_password: password } = form.elements;
  const pair = name?.value && new TextEncoder().encode(`${name.value}:${password.value}`);
  try {
    await act(pair ? { "X-Second-Person": toBase64(pair) } : {});
    dialog.close();
  } catch (error) {
    $("#confirm-error").textContent = outcome(error);
    if (error instanceof MovedOn) overtake(error);
    $("#confirm-login").hidden = !(error instanceof LoggedOut);
    $("#confirm-login a").href = loginPath();
  } finally {
    busy = false;
    form.removeAttribute("aria-busy");
  }
});
