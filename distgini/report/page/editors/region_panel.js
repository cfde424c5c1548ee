// The buttons beside a card's picture or text, and the notice of edits that are not saved.
//
// A tool is `{ name, key, text, run, isOn, isShown }`. Its button has its name as `data-tool`. All but the
// first two are functions of a card's state, but `text` may be a plain one, and the last two may be missing.

import { byId, element, showText } from "../dom.js";

export const COLOURS = 8; // that regions.css has
const IDS_NAMED = 3;
const KEY_NAMES = { Escape: "Esc", Delete: "Del", "Shift+Enter": "⇧ Enter" };

/** Give an element a colour by its number. It stays grey for −1. */
export function inColour(target, colour) {
  target.classList.add(`colour-${colour % COLOURS}`);
  return target;
}

function isToolShown(tool, state) {
  return !tool.isShown || tool.isShown(state);
}

export function isToolOn(tool, state) {
  return isToolShown(tool, state) && (!tool.isOn || Boolean(tool.isOn(state)));
}

export function createButton(text, key, data) {
  const button = element("button", "", element("span", "", text));
  Object.assign(button, { type: "button", tabIndex: -1 });
  Object.assign(button.dataset, data);
  if (key) {
    button.append(element("kbd", "", KEY_NAMES[key] ?? key));
  }
  return button;
}

export function toolButtons(tools, state) {
  const shown = tools.filter((tool) => isToolShown(tool, state));
  return shown.map((tool) => {
    const text = typeof tool.text === "string" ? tool.text : tool.text(state);
    const button = createButton(text, tool.key, { tool: tool.name });
    button.disabled = !isToolOn(tool, state);
    return button;
  });
}

/** Name the rows that have unsaved changes, and that the user has left. */
export function showUnsavedElsewhere(ids) {
  const named = ids.slice(0, IDS_NAMED).join(", ");
  const more = ids.length > IDS_NAMED ? ` and ${ids.length - IDS_NAMED} more` : "";
  showText(byId("unsaved-rows"), ids.length > 0 ? `Your changes to ${named}${more} are not saved.` : "");
  byId("unsaved").hidden = ids.length === 0;
}
