// An editor is all that the pages know of a task: how a label is given and shown, and what a mistake is.
//
// Its constructor takes the page's data and `giveLabel(label)`, which labels the current row or, without a
// label, clears it. If a label takes several gestures, it asks `mayChange()` before each whether that can be
// meant for the current card. A label is a number or a text, as report/editors.py makes it. The editor reads a
// row's prediction from the row's card, and it has:
//
//   keys                     a map from keys to actions, which keyboard.js describes
//   type(text)               begins to type a label for the current row, with this text
//   stopTyping()             drops what was typed
//   beginsALabel(text)       whether typing a label may begin with this text
//   isALabel(text)           whether the text is a whole label
//   click(target)            acts on a click inside the current card
//   showLabel(card, label)   shows a label and whether it reveals a mistake, or no label for undefined
//   isMistake(card, label)   whether the label contradicts the card's prediction
//   labelOnShow(card)        the label which says that what the card shows is right
//   describe(label)          the label as text, for labels.csv
//
// An editor in which a label is built in many steps, as one of boxes or spans is, also has:
//
//   keysInEdit               a map like `keys`; an action of it that is on comes before any other of its key
//   canUndo, undo()          for the current card's steps, which are undone before any label is
//   hasUnsavedEdit           whether the current card has changes that are not saved
//   applies(card, label)     whether a label that was given earlier still says anything about a card
//   refresh()                is called when the cards or the current one may have changed
//
// After a step it sends the event "edit" from the card, with `detail.becomesCurrent` if that should be selected.
// Its `labelOnShow` is undefined for a card that must not be confirmed along with others.

import { BoxEditor } from "./box_editor.js";
import { MultiLabelEditor } from "./multi_label.js";
import { SingleLabelEditor } from "./single_label.js";
import { SpanEditor } from "./span_editor.js";

const EDITORS = new Map([
  ["single-label", SingleLabelEditor],
  ["multi-label", MultiLabelEditor],
  ["detection", BoxEditor],
  ["entities", SpanEditor],
]);

export function createEditor(data, giveLabel, mayChange) {
  const Editor = EDITORS.get(data.task);
  return new Editor(data, giveLabel, mayChange);
}
