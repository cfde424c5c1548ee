"use strict";
const byId = (id) => document.getElementById(id);
const { store, classes, rows } = JSON.parse(byId("data").textContent);
const cards = [...document.querySelectorAll(".card")];
const typed = byId("typed");
let labels = new Map(); // id → class index
let kept = true; // whether the browser lets this page keep its progress
let current = 0;

function restore() {
  try {
    labels = new Map(JSON.parse(localStorage.getItem(store) ?? "[]"));
  } catch {
    kept = false;
  }
}

function show() {
  let done = 0;
  let mistakes = 0;
  rows.forEach(([id, predicted], place) => {
    const labelled = labels.has(id);
    const wrong = labelled && labels.get(id) !== predicted;
    done += labelled;
    mistakes += wrong;
    cards[place].classList.toggle("mistake", wrong);
    cards[place].classList.toggle("current", place === current);
    cards[place].querySelector(".label").textContent = labelled ? `${wrong ? "✗" : "✓"} ${classes[labels.get(id)]}` : "";
  });
  const risk = kept ? "" : " · this browser keeps no progress, so save before you leave";
  byId("progress").textContent = `${done} of ${rows.length} labelled, ${mistakes} wrong${risk}`;
}

function moveTo(place) {
  current = Math.max(0, Math.min(place, rows.length - 1));
  show();
  cards[current].focus({ preventScroll: true });
  cards[current].scrollIntoView({ block: "nearest" });
}

/** Label the current row and go on; without a class, clear its label and stay. */
function label(index) {
  if (kept) restore(); // another tab may have labelled meanwhile
  if (index === undefined) labels.delete(rows[current][0]);
  else labels.set(rows[current][0], index);
  try {
    localStorage.setItem(store, JSON.stringify([...labels]));
  } catch {
    kept = false;
  }
  moveTo(current + (index !== undefined));
}

/** Quoted, and with an apostrophe before anything that a spreadsheet would run. distgini takes it off again. */
const cell = (text) => `"${(/^'*[=+\-@\t\r]/.test(text) ? `'${text}` : text).replaceAll('"', '""')}"`;

function save() {
  const lines = rows.filter(([id]) => labels.has(id)).map(([id]) => `${cell(id)},${cell(classes[labels.get(id)])}\r\n`);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["id,label\r\n", ...lines], { type: "text/csv" }));
  link.download = "labels.csv";
  link.click();
}

// A digit is a class's name where the names are numbers, and else its place in the list.
const numbered = classes.some((name) => /^\d+$/.test(name));
const columns = () => cards.filter((card) => card.offsetTop === cards[0].offsetTop).length;
const actions = new Map([
  ["Enter", () => label(rows[current][1])],
  ["r", () => label(rows[current][2])],
  ["Backspace", () => label()],
  ["Delete", () => label()],
  ["ArrowRight", () => moveTo(current + 1)],
  ["ArrowLeft", () => moveTo(current - 1)],
  ["ArrowDown", () => moveTo(current + columns())],
  ["ArrowUp", () => moveTo(current - columns())],
  ["/", () => typed.focus()],
  ["s", save],
]);
if (classes.length <= 10) classes.forEach((name, index) => actions.set(numbered ? name : `${index}`, () => label(index)));
byId("digits").hidden = classes.length > 10;
byId("numbering").hidden = numbered || classes.length > 10;
if (!byId("numbering").hidden) byId("numbering").textContent = classes.map((name, index) => `${index} ${name}`).join(" · ");
for (const name of classes) byId("classes").append(new Option(name));

function labelAsTyped() {
  const text = typed.value.trim();
  const near = classes.filter((name) => name.toLowerCase().startsWith(text.toLowerCase()));
  const index = classes.indexOf(classes.includes(text) ? text : near.length === 1 ? near[0] : undefined);
  typed.setCustomValidity(index < 0 ? "That is not one class's name." : "");
  if (typed.reportValidity()) {
    typed.value = "";
    label(index);
  }
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target === typed) {
    if (event.key === "Enter") labelAsTyped();
    if (event.key === "Escape") moveTo(current);
  } else if (actions.has(event.key) && !(event.key === "Enter" && event.target.closest("a, #save"))) {
    event.preventDefault();
    actions.get(event.key)();
  }
});
cards.forEach((card, place) =>
  card.addEventListener("click", (event) => {
    const button = event.target.closest("button");
    moveTo(place);
    if (button) label(Number(button.dataset.class));
  }),
);
byId("save").addEventListener("click", save);

restore();
current = Math.max(0, rows.findIndex(([id]) => !labels.has(id)));
show();
