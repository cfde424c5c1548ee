// Small things that several scripts ask of the document.

export function byId(id) {
  return document.getElementById(id);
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

export function focusCurrentCard() {
  const card = currentCard();
  card?.focus({ preventScroll: true });
  card?.scrollIntoView({ block: "nearest" });
}

/** Set an element's text only if it differs, since a screen reader reads a status out whenever it is set. */
export function setText(element, text) {
  if (element.textContent !== text) {
    element.textContent = text;
  }
}

/** Run the action that a map holds for a pressed key. Keys with Ctrl, Cmd or Alt are left to the browser. */
export function runKey(event, actions) {
  const action = actions.get(event.key);
  const hasModifier = event.ctrlKey || event.metaKey || event.altKey;
  if (action && !hasModifier) {
    event.preventDefault();
    action();
  }
}

export function downloadCsv(name, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = name;
  link.click();
}
