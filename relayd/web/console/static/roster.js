// The Roster page's question before a change, and the download of an old version.

import { $, NoAnswer, post } from "./api.js";

const API = "/api/v1/roster";
const dialog = $("#change"); // the history's page has none
let request = null; // the path and the body that the open question stands for

const outcome = (error) => `${error instanceof NoAnswer ? "NOT KNOWN whether it was done." : "NOT DONE."} ${error.message}`;

function say(words) {
  $("#toast").textContent = words;
  setTimeout(() => ($("#toast").textContent = ""), 8000);
}

/** What each kind of button asks. A suspension is previewed, so that a last address is told as it is now. */
const QUESTIONS = {
  async suspend({ address, channel, about }) {
    const seen = await post(`${API}/suspend/preview`, { address, channel });
    const last = seen.last_address_of.join(", ");
    return {
      title: `Suspend ${about}?`,
      words: `It belongs to ${seen.owner || "the roster"}. It gets nothing until somebody restores it, and what waits for it is stopped.`,
      last: last && `This is the last address of ${last}. No warning will reach them. I mean that.`,
      verb: "Suspend",
      needsReason: true,
      path: "suspend",
      body: { address, channel, last_address: Boolean(last) },
    };
  },
  restore: ({ address, channel, about }) => ({
    title: `Restore ${about}?`,
    words: "It gets the next message. Messages that it has missed are not sent by this.",
    verb: "Restore",
    path: "restore",
    body: { address, channel },
  }),
  done: ({ id, about }) => ({
    title: `Is the correction from ${about} in the roster now?`,
    words: "This only takes it off the list. It does not change the roster.",
    verb: "Mark as done",
    path: `corrections/${id}`,
    body: { state: "done" },
  }),
  rejected: ({ id, about }) => ({
    title: `Reject the correction from ${about}?`,
    words: "This takes it off the list. The institution is not told.",
    verb: "Reject",
    path: `corrections/${id}`,
    body: { state: "rejected" },
  }),
};

function ask({ title, words, last = "", verb, needsReason = false, path, body }) {
  if (dialog.open) return;
  const form = $("form", dialog);
  request = { path, body };
  form.reset();
  $("#change-title").textContent = title;
  $("#change-words").textContent = words;
  $("#change-last").hidden = $("#change-last").disabled = !last;
  $("#change-last span").textContent = last;
  $("#change-why").textContent = needsReason ? "Why, for the record" : "Why, for the record (optional)";
  form.elements.why.required = needsReason;
  $("#change-go").textContent = verb;
  $(".error", dialog).textContent = "";
  dialog.showModal();
}

async function download(id) {
  const { version, file, base64 } = await post(`${API}/history/${id}/export`);
  const bytes = Uint8Array.from(atob(base64), (char) => char.charCodeAt(0));
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: `version-${version}-${file}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

document.addEventListener("click", async ({ target }) => {
  const data = target.closest("button[data-change], button[data-export]")?.dataset;
  try {
    if (data?.export) await download(data.export);
    else if (data) ask(await QUESTIONS[data.change](data));
  } catch (error) {
    say(error.message);
  }
});

$("#change-back")?.addEventListener("click", () => dialog.close());
dialog?.addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = event.target;
  if (form.hasAttribute("aria-busy")) return;
  form.setAttribute("aria-busy", "true");
  try {
    await post(`${API}/${request.path}`, { ...request.body, why: form.elements.why.value });
    location.reload();
  } catch (error) {
    $(".error", dialog).textContent = outcome(error);
    form.removeAttribute("aria-busy");
  }
});
