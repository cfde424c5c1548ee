// The script of report.html. Its queue is fixed, and its labels stay in the browser until saved as a file.

import { BrowserStorage } from "./browser_storage.js";
import { byId, counted, downloadCsv, pageData, setText, showHint, showText } from "./dom.js";
import { EarlierReports } from "./earlier_reports.js";
import { createEditor } from "./editors/choose.js";
import { labelsCsv } from "./labels_csv.js";
import { QueueView } from "./queue_view.js";
import { Store } from "./store.js";

const openLocalStorage = () => localStorage;
const data = pageData();
const rows = data.ids.map((id, position) => ({ id, digest: data.digests[position] }));
const reports = new EarlierReports(openLocalStorage, data);
const storage = new BrowserStorage(openLocalStorage, reports.itemName, rows, applies);
const store = new Store(storage);
const editor = createEditor(data, giveLabel, () => view.mayChangeCurrent());
const view = new QueueView(store, editor);
let isDownloaded = true; // whether the last file that was saved has every label

function applies(row, label) {
  return editor.applies?.(view.cardOf(row), label) ?? true;
}

/** Label the current row and go on. Without a label, clear the row's label and stay. */
function giveLabel(label) {
  if (view.labelCurrent(label)) {
    store.move(label === undefined ? 0 : 1);
  }
}

function showProgress() {
  const labelled = rows.filter((row) => store.hasLabel(row));
  const mistakes = labelled.filter((row) => view.showsMistake(row));
  let progress = `${labelled.length} of ${rows.length} labelled, ${mistakes.length} wrong`;
  const queued = new Set(rows);
  const nEarlier = storage.allLabels().filter(({ row }) => !queued.has(row)).length;
  if (nEarlier > 0) {
    progress += ` · ${counted(nEarlier, "label")} of earlier rounds will be saved too`;
  }
  setText(byId("progress"), progress);
  showText(byId("problem"), storageProblem());
}

function storageProblem() {
  if (!storage.isPersistent) {
    return "This browser does not keep the labels. Save labels.csv before you leave or reload the page.";
  }
  if (storage.nameOfDamagedCopy) {
    return (
      "The labels that this browser kept were damaged, so some may be missing here. Keep your last " +
      `labels.csv. The damaged text is in localStorage as ${storage.nameOfDamagedCopy}.`
    );
  }
  return "";
}

/** Say whether the labels of a report with other outputs are used, and let the user decide otherwise. */
function showGuess() {
  if (!reports.otherItemName) {
    return;
  }
  const [guess, overrule] = reports.isShared
    ? ["They seem to be of the same rows, so they are used.", "These are other rows"]
    : ["They may be of other rows, so they are not used.", "These are the same rows"];
  byId("guess").hidden = false;
  setText(byId("guess-text"), `This browser has labels from a report with other saved outputs. ${guess}`);
  setText(byId("overrule"), overrule);
  byId("overrule").addEventListener("click", () => {
    moveLabelsIfJoining();
    reports.remember(reports.otherItemName);
    location.reload();
  });
}

/** When the rows turn out to be those of an earlier report, take this report's labels along to its item. */
function moveLabelsIfJoining() {
  if (!reports.isShared) {
    new BrowserStorage(openLocalStorage, reports.otherItemName, rows).save(storage.allLabels());
  }
}

/** Show what other tabs have saved. */
function readStorage() {
  return store.inTurn(() => store.noteSaved(storage.load()));
}

async function downloadLabels() {
  await readStorage();
  const text = labelsCsv(storage.allLabels(), (label) => editor.describe(label));
  downloadCsv("labels.csv", text);
  isDownloaded = true;
  if (document.querySelector(".regions.unsaved")) {
    showHint("The file lacks the changes that you have not saved with Enter.");
  }
}

function afterSave() {
  isDownloaded = false;
  reports.remember(reports.itemName);
}

function warnOfUnsavedLabels(event) {
  if (storage.hasUnwrittenChanges && !isDownloaded) {
    event.preventDefault();
  }
}

function start() {
  const cards = byId("cards").children;
  for (const [position, row] of rows.entries()) {
    view.attach(row, cards[position]);
  }
  showGuess();
  store.on("change", showProgress);
  store.on("save", afterSave);
  store.on("error", (error) => reportError(error));
  store.add(rows, storage.load());
  if (!reports.isShared && storage.allLabels().length > 0) {
    reports.remember(reports.itemName); // its labels may be those of a release that listed no reports
  }

  // The first selection is not followed, so that the report opens at its top and not at the queue.
  store.select(store.waiting[0] ?? rows[0]);
  view.followSelection();

  view.listenForKeys(
    new Map([
      ["s", { run: downloadLabels, isOn: () => true, needsNoCard: true }],
      ["u", { run: () => view.undo(), isOn: () => view.canUndo }],
    ]),
  );
  byId("save").addEventListener("click", downloadLabels);
  addEventListener("storage", readStorage);
  addEventListener("beforeunload", warnOfUnsavedLabels);
}

start();
byId("not-started").remove();
