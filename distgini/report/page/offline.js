// The script of report.html. Its queue is fixed, and its labels stay in the browser until saved as a file.

import { BrowserStorage } from "./browser_storage.js";
import { byId, downloadCsv, pageData, setText } from "./dom.js";
import { createEditor } from "./editors/choose.js";
import { labelsCsv } from "./labels_csv.js";
import { QueueView } from "./queue_view.js";
import { Store } from "./store.js";

const data = pageData();
const rows = data.ids.map((id, position) => ({ id, digest: data.digests[position] }));
const storage = new BrowserStorage(() => localStorage, data.store, rows);
const store = new Store(storage);
const editor = createEditor(data, giveLabel);
const view = new QueueView(store, editor);

/** Label the current row and go on. Without a label, clear the row's label and stay. */
function giveLabel(label) {
  store.setLabels([{ row: store.current, label }]);
  store.move(label === undefined ? 0 : 1);
}

function showProgress() {
  const labelled = rows.filter((row) => store.hasLabel(row));
  const mistakes = labelled.filter((row) => view.showsMistake(row));
  let progress = `${labelled.length} of ${rows.length} labelled, ${mistakes.length} wrong`;
  if (!storage.isPersistent) {
    progress += " · this browser keeps no progress, so save before you leave";
  }
  setText(byId("progress"), progress);
}

function downloadLabels() {
  const text = labelsCsv(store, (label) => editor.describe(label));
  downloadCsv("labels.csv", text);
}

function start() {
  const cards = byId("cards").children;
  for (const [position, row] of rows.entries()) {
    view.attach(row, cards[position]);
  }
  store.on("change", showProgress);
  store.on("error", (error) => reportError(error));
  store.add(rows, storage.load());

  // The first selection is not followed, so that the report opens at its top and not at the queue.
  store.select(store.waiting[0] ?? rows[0]);
  view.followSelection();

  view.listenForKeys(new Map([["s", downloadLabels]]));
  byId("save").addEventListener("click", downloadLabels);
}

start();
