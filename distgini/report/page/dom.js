// Small things that several scripts ask of the document.

export function byId(id) {
  return document.getElementById(id);
}

/** Create an element with some CSS classes, and with children that are elements or texts. */
export function element(tag, className, ...children) {
  const created = document.createElement(tag);
  if (className) {
    created.className = className;
  }
  created.append(...children);
  return created;
}

/** Return what Python put into the page as the template's `data`. */
export function pageData() {
  return JSON.parse(byId("data").textContent);
}

/** Return whether the model's predictions are hidden. */
export function isBlind() {
  return document.body.classList.contains("blind");
}

/** Return the card that the keys act on, or null. */
export function currentCard() {
  return document.querySelector(".card.current");
}

/** Give the current card the focus and scroll to it, unless the user is busy elsewhere. */
export function focusCurrentCard() {
  const isInIdleFrame = window.top !== window && !document.hasFocus(); // as in a notebook
  const isInForm = document.activeElement?.closest("form");
  if (!isInIdleFrame && !isInForm) {
    currentCard()?.focus({ preventScroll: true });
    currentCard()?.scrollIntoView({ block: "nearest" });
  }
}

/** Return a count with its noun, such as "1,200 labels". */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/** Set an element's text only if it differs, since a screen reader reads a status out whenever it is set. */
export function setText(element, text) {
  if (element.textContent !== text) {
    element.textContent = text;
  }
}

/** Show an element with a text, or hide it if there is none. */
export function showText(element, text) {
  setText(element, text ?? "");
  element.hidden = !text;
}

const HINT_MILLISECONDS = 2500;
let hintTimer;

/** Say for a moment why a key or a click did nothing. An empty text hides the last hint. */
export function showHint(text) {
  clearTimeout(hintTimer);
  setText(byId("hint"), text);
  hintTimer = setTimeout(() => setText(byId("hint"), ""), HINT_MILLISECONDS);
}

export function downloadCsv(name, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = name;
  link.click();
}
