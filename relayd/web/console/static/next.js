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

export const saved = () => ({ rows: all(".gauge").length, values: all("input, select").map((each) => each.value) });

export function restore({ rows, values }) {
  while (all(".gauge").length < rows) addGauge();
  all("input, select").forEach((each, n) => (each.value = values[n]));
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
