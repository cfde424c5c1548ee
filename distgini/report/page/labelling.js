"use strict";
// The keys and the class picker. offline.js or live.js follows, and defines `label` and `moved`.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { classes } = data;
const typed = byId("typed");
let current; // the card that the keys act on

const cards = () => [...document.querySelectorAll(".card:not(.past)")];
const isBlind = () => document.body.classList.contains("blind");
/** The classes that the model finds likeliest for a card, its prediction first. */
const likeliest = (card) => (card?.dataset.classes ? card.dataset.classes.split(",").map(Number) : []);

function select(card, focus = true) {
  current?.classList.remove("current");
  current = card;
  card?.classList.add("current");
  if (focus) {
    card?.focus({ preventScroll: true });
    card?.scrollIntoView({ block: "nearest" });
  }
}

function move(steps) {
  const all = cards();
  select(all[Math.max(0, Math.min(all.indexOf(current) + steps, all.length - 1))]);
  moved();
}

/** Show a card's label, which is a class, a word such as "cannot tell", or nothing. */
function mark(card, value) {
  const isClass = typeof value === "number";
  const wrong = isClass && value !== likeliest(card)[0];
  card.classList.toggle("done", value !== undefined);
  card.classList.toggle("mistake", wrong);
  card.classList.toggle("aside", value !== undefined && !isClass);
  card.querySelector(".label").textContent = isClass ? classes[value] : (value ?? "");
}

function labelAsRanked(place) {
  if (!isBlind() && place < likeliest(current).length) label(likeliest(current)[place]);
}

const columns = () => cards().filter((card) => card.offsetParent && card.offsetTop === cards()[0].offsetTop).length || 1;
const actions = new Map([
  ["Enter", () => labelAsRanked(0)],
  ["r", () => labelAsRanked(1)],
  ["Backspace", () => label()],
  ["Delete", () => label()],
  ["ArrowRight", () => move(1)],
  ["ArrowLeft", () => move(-1)],
  ["ArrowDown", () => move(columns())],
  ["ArrowUp", () => move(-columns())],
  ["/", () => typed.focus()],
]);

// A digit is a class's name where the names are numbers, and else its place in the list.
const numbered = classes.some((name) => /^\d+$/.test(name));
const byDigit = classes.length <= 10 && !(numbered && classes.some((name) => name.length > 1));
if (byDigit) classes.forEach((name, index) => actions.set(numbered ? name : `${index}`, () => label(index)));
byId("digits").hidden = !byDigit;
byId("numbering").hidden = numbered || !byDigit;
if (!byId("numbering").hidden) byId("numbering").textContent = classes.map((name, index) => `${index} ${name}`).join(" · ");

let matches = [];
let highlighted = 0;

/** The exact name first, then names with a word that begins so, then the rest; the likeliest first in each. */
function findMatches() {
  const text = typed.value.trim().toLowerCase();
  const ranked = isBlind() ? [] : likeliest(current);
  const fit = (name) => (name === text ? 0 : ` ${name}`.includes(` ${text}`) ? 1 : 2);
  const place = (index) => (ranked.includes(index) ? ranked.indexOf(index) : ranked.length);
  matches = classes
    .map((name, index) => [name.toLowerCase(), index])
    .filter(([name]) => name.includes(text))
    .sort(([a, i], [b, j]) => fit(a) - fit(b) || (classes[j] === typed.value) - (classes[i] === typed.value) || place(i) - place(j))
    .slice(0, 8)
    .map(([, index]) => index);
  showMatches(0);
}

function showMatches(place) {
  highlighted = Math.max(0, Math.min(place, matches.length - 1));
  const options = matches.map((index, number) => {
    const option = Object.assign(document.createElement("li"), { textContent: classes[index], role: "option" });
    option.ariaSelected = number === highlighted;
    option.addEventListener("mousedown", (event) => (event.preventDefault(), pick(index)));
    return option;
  });
  byId("matches").replaceChildren(...options);
  typed.ariaExpanded = options.length > 0;
}

function pick(index) {
  typed.setCustomValidity(index === undefined ? "No class has such a name." : "");
  if (!typed.reportValidity()) return;
  typed.value = "";
  typed.blur();
  label(index);
}

const whileTyping = new Map([
  ["Enter", () => pick(matches[highlighted])],
  ["ArrowDown", () => showMatches(highlighted + 1)],
  ["ArrowUp", () => showMatches(highlighted - 1)],
  ["Escape", () => (typed.blur(), select(current))],
]);
typed.addEventListener("input", findMatches);
typed.addEventListener("focus", findMatches);
typed.addEventListener("blur", () => ((matches = []), showMatches(0)));

document.addEventListener("keydown", (event) => {
  const presses = ["Enter", " "].includes(event.key) && event.target.closest("a, button:not([data-class])");
  if (event.ctrlKey || event.metaKey || event.altKey || presses || byId("cards").closest("[hidden]")) return;
  const action = (event.target === typed ? whileTyping : actions).get(event.key);
  if (action) {
    event.preventDefault();
    action();
  }
});
byId("cards").addEventListener("click", (event) => {
  const [card, button] = [event.target.closest(".card"), event.target.closest("button")];
  if (card) select(card);
  if (button) label(Number(button.dataset.class));
});

