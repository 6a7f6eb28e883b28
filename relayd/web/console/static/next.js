// The form for an event's next message: gauge readings, levels and the earthquake.

import { $ } from "./api.js";

export const next = $("#next");

const all = (selector, within = next) => [...within.querySelectorAll(selector)];
const filled = (pairs) => Object.fromEntries(pairs.map(([key, value]) => [key, value.trim()]).filter(([, value]) => value));

/** The body for the API. It holds only what the officer has changed. */
export function wanted() {
  const added = all("[data-add]").flatMap(({ value, dataset }) => value.split(/[,;]/).map((name) => [name.trim(), dataset.add]));
  const gauges = all(".gauge")
    .map((row) => filled(all("input", row).map((each) => [each.dataset.gauge, each.value])))
    .filter((each) => Object.keys(each).length);
  const lacking = gauges.find((each) => !(each.name && each.time && each.amplitude));
  if (lacking) throw new Error(`Give the gauge, the time and the amplitude of ${lacking.name ?? "each reading"}, or remove it.`);
  return {
    action: next.dataset.action,
    ...filled(all("[name]").map((each) => [each.name, each.value])),
    levels: filled([...all("[data-place]").map((each) => [each.dataset.place, each.value]), ...added.filter(([name]) => name)]),
    gauges,
  };
}

/** A text that was edited by hand is never drafted anew behind the officer's back. */
export function lock(locked) {
  $("fieldset", next).disabled = locked;
  $("#edited").hidden = !locked;
}

/** The fields by what they are for, since the form is laid out anew when the event has changed. */
function fields() {
  const rows = all(".gauge");
  const key = (each) => JSON.stringify([each.name, each.dataset.place, each.dataset.add, each.dataset.gauge, rows.indexOf(each.closest(".gauge"))]);
  return all("input, select").map((each) => [key(each), each]);
}

export const saved = () => ({ rows: all(".gauge").length, values: Object.fromEntries(fields().map(([key, each]) => [key, each.value])) });

export function restore({ rows, values }) {
  while (all(".gauge").length < rows) addGauge();
  for (const [key, each] of fields()) {
    each.value = values[key] ?? "";
    if (each.selectedIndex < 0) each.value = ""; // the place has that level by now
    if (each.value) each.closest("details")?.setAttribute("open", "");
  }
}

function addGauge() {
  const row = $("template", next).content.firstElementChild.cloneNode(true);
  $("#add-gauge").before(row);
  return row;
}

next?.addEventListener("submit", (event) => event.preventDefault());
next?.addEventListener("click", ({ target }) => {
  if (target.id === "add-gauge") $("input", addGauge()).focus();
  if (!target.matches("[data-remove]")) return;
  target.closest(".gauge").remove();
  $("#add-gauge").focus();
  next.dispatchEvent(new Event("input"));
});
// A known gauge or forecast point brings its position. Another name must not keep that one.
next?.addEventListener("input", ({ target }) => {
  if (target.dataset.gauge !== "name") return;
  const site = all("#gauge-names option").find((each) => each.value === target.value.trim().toUpperCase());
  for (const key of ["country", "latitude", "longitude"]) {
    const field = $(`[data-gauge=${key}]`, target.closest(".gauge"));
    if (site || field.value === field.dataset.known) field.value = field.dataset.known = site?.dataset[key] ?? "";
  }
});
