// The Send page's further products, and the files for its emails.

import { $, bytesOf } from "./api.js";

const MOST_FILES = 5;
const MOST_KB = 2048;

const copy = (id) => $(id).content.firstElementChild.cloneNode(true);

/** The keys of a request that a draft's products give. The first one's text is the page's own. */
export function productKeys([first, ...others], purpose) {
  if (!first) return {};
  const keys = ({ off, correct, ...rest }) => ({ ...rest, ...(correct && { [purpose === "amend" ? "amend" : "correct"]: correct }) });
  const { text, ...own } = keys(first);
  return { ...own, also: others.filter((each) => !each.off).map(keys) };
}

/** Lays out a box for each product after the first. What is typed there goes into `products`. */
export function showProducts(products, edited) {
  const boxes = products.slice(1).map((product) => {
    const box = copy("#product-box");
    const [wanted, text] = [$("input", box), $("textarea", box)];
    $("b", box).textContent = product.product;
    text.setAttribute("aria-label", `The text of the product ${product.product}`);
    text.value = product.text;
    wanted.checked = !(text.disabled = Boolean(product.off));
    wanted.addEventListener("input", () => (text.disabled = product.off = !wanted.checked));
    text.addEventListener("input", () => {
      product.text = text.value;
      edited();
    });
    return box;
  });
  $("#products").replaceChildren(...boxes);
}

/** Returns the files with those that were chosen. Throws if that passes a limit. */
export async function withFiles(files, chosen) {
  const added = await Promise.all([...chosen].map(async (file) => ({ name: file.name.slice(-200), base64: await bytesOf(file, MOST_KB) })));
  const all = [...files.filter(({ name }) => !added.some((each) => each.name === name)), ...added];
  if (all.length > MOST_FILES) throw new Error(`A message takes at most ${MOST_FILES} files. Leave some out.`);
  const bytes = all.reduce((sum, { base64 }) => sum + (base64.length * 3) / 4, 0);
  if (bytes > MOST_KB * 1024 + 2) throw new Error(`The files are over ${MOST_KB / 1024} MB together. Leave some out.`);
  return all;
}

export function showFiles(files, remove) {
  const rows = files.map((file) => {
    const row = copy("#attached-file");
    $("span", row).textContent = file.name;
    $("button", row).addEventListener("click", () => remove(file));
    return row;
  });
  $("#attached").replaceChildren(...rows);
}
