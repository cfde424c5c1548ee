// report.html keeps its labels in the browser, and saves them as a file.
const { store, ids, digests } = data;
let labels = new Map(); // key → class index
// A label belongs to a row's content. Earlier releases kept it under the id alone, and it counts until replaced.
const keyOf = (index) => (digests[index] ? `${ids[index]}\0${digests[index]}` : ids[index]);
const labelOf = (index) => labels.get(keyOf(index)) ?? labels.get(ids[index]);
let kept = true; // whether the browser lets this page keep its progress

function restore() {
  try {
    labels = new Map(JSON.parse(localStorage.getItem(store) ?? "[]"));
  } catch {
    kept = false;
  }
}

function moved() {
  cards().forEach((card, index) => mark(card, labelOf(index)));
  const count = (kind) => document.querySelectorAll(`.card.${kind}`).length;
  const risk = kept ? "" : " · this browser keeps no progress, so save before you leave";
  byId("progress").textContent = `${count("done")} of ${ids.length} labelled, ${count("mistake")} wrong${risk}`;
}

/** Label the current row and go on; without a class, clear its label and stay. */
function label(index) {
  const position = cards().indexOf(current);
  if (kept) restore(); // another tab may have labelled meanwhile
  labels.delete(ids[position]);
  if (index === undefined) labels.delete(keyOf(position));
  else labels.set(keyOf(position), index);
  try {
    localStorage.setItem(store, JSON.stringify([...labels]));
  } catch {
    kept = false;
  }
  move(index === undefined ? 0 : 1);
}

/** Quoted, and with an apostrophe before anything that a spreadsheet would run. distgini takes it off again. */
const cell = (text) => `"${(/^'*[=+\-@\t\r]/.test(text) ? `'${text}` : text).replaceAll('"', '""')}"`;

function save() {
  const hasDigests = digests.some(Boolean);
  const line = (index) => [ids[index], classes[labelOf(index)], ...(hasDigests ? [digests[index]] : [])].map(cell).join(",");
  const header = hasDigests ? "id,label,distgini_digest" : "id,label";
  const lines = [header, ...[...ids.keys()].filter((index) => labelOf(index) !== undefined).map(line)];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines.map((text) => `${text}\r\n`), { type: "text/csv" }));
  link.download = "labels.csv";
  link.click();
}

actions.set("s", save);
byId("save").addEventListener("click", save);
restore();
select(cards()[Math.max(0, ids.findIndex((_, index) => labelOf(index) === undefined))], false);
moved();
