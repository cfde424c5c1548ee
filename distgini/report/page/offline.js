// report.html keeps its labels in the browser, and saves them as a file.
const { store, ids } = data;
let labels = new Map(); // id → class index
let kept = true; // whether the browser lets this page keep its progress

function restore() {
  try {
    labels = new Map(JSON.parse(localStorage.getItem(store) ?? "[]"));
  } catch {
    kept = false;
  }
}

function moved() {
  cards().forEach((card, place) => mark(card, labels.get(ids[place])));
  const count = (kind) => document.querySelectorAll(`.card.${kind}`).length;
  const risk = kept ? "" : " · this browser keeps no progress, so save before you leave";
  byId("progress").textContent = `${count("done")} of ${ids.length} labelled, ${count("mistake")} wrong${risk}`;
}

/** Label the current row and go on; without a class, clear its label and stay. */
function label(index) {
  const id = ids[cards().indexOf(current)];
  if (kept) restore(); // another tab may have labelled meanwhile
  if (index === undefined) labels.delete(id);
  else labels.set(id, index);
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
  const lines = ids.filter((id) => labels.has(id)).map((id) => `${cell(id)},${cell(classes[labels.get(id)])}\r\n`);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["id,label\r\n", ...lines], { type: "text/csv" }));
  link.download = "labels.csv";
  link.click();
}

actions.set("s", save);
byId("save").addEventListener("click", save);
restore();
select(cards()[Math.max(0, ids.findIndex((id) => !labels.has(id)))], false);
moved();
