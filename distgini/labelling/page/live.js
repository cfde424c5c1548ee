// The script of the page that `distgini label` serves. The server hands out its rows and keeps its labels.

import { byId, downloadCsv, focusCurrentCard, pageData, setText } from "../../report/page/dom.js";
import { createEditor } from "../../report/page/editors/choose.js";
import { QueueView } from "../../report/page/queue_view.js";
import { CANNOT_TELL, SKIPPED, Store } from "../../report/page/store.js";
import { Feed } from "./feed.js";
import { Grid } from "./grid.js";
import { showProblem, showStatus } from "./header.js";
import { connectSections } from "./sections.js";
import { Server } from "./server.js";

const POLL_MILLISECONDS = 2000;

// A mode's name is a class of the body, the id of its button, and its key in sessionStorage.
const GRID_MODE = "many";
const BLIND_MODE = "blind";

const data = pageData();
const server = new Server(location.href, receiveStatus);
const store = new Store(server);
const editor = createEditor(data, giveLabel);
const view = new QueueView(store, editor);
const grid = new Grid(store, view, editor);
const feed = new Feed(store, server, view, grid);

const TOOLBAR = [
  { id: "undo", key: "u", action: () => store.undo() },
  { id: "skip", key: " ", action: () => giveLabel(SKIPPED) },
  { id: "unsure", key: "?", action: () => giveLabel(CANNOT_TELL) },
  { id: "all", key: "a", action: () => grid.confirmSeenRows() },
  { id: GRID_MODE, key: "g", action: () => toggleMode(GRID_MODE) },
  { id: BLIND_MODE, key: "h", action: () => toggleMode(BLIND_MODE) },
];

/** Label the current row and go on to one that is waiting. Without a label, clear the row's and stay. */
function giveLabel(label) {
  if (!store.current) {
    return;
  }
  store.setLabels([{ row: store.current, label }]);
  if (label !== undefined) {
    store.selectNextWaiting();
  }
}

function refill() {
  store.inTurn(() => feed.fill());
}

function receiveStatus(status) {
  showStatus(status);
  // While this tab slept, the server may have given its rows to another.
  store.remove(store.waiting.filter((row) => status.lost.includes(row.runIndex)));
}

function showSaving() {
  if (store.hasUnsavedChanges) {
    setText(byId("saved"), "Saving…");
  }
}

async function afterSave(error) {
  if (error) {
    showProblem(`Not saved. ${error.message}`);
    setText(byId("saved"), "Not saved");
  } else {
    showProblem("");
    setText(byId("saved"), store.hasUnsavedChanges ? "Saving…" : "All saved");
  }
  await feed.fill();
}

/** Ask for the status, which renews this tab's hold on its rows and brings the newest figures. */
function poll() {
  if (store.hasUnsavedChanges) {
    return; // the answer to the save does the same
  }
  store.inTurn(async () => {
    await server.call("status");
    await feed.fill();
  });
}

function toggleMode(mode) {
  if (mode === BLIND_MODE && data.blind) {
    return; // under --blind, the page has no predictions to show
  }
  const isOn = document.body.classList.toggle(mode);
  byId(mode).ariaPressed = isOn;
  sessionStorage.setItem(mode, isOn ? "on" : "");
  if (mode === GRID_MODE) {
    store.moveToPast(store.queue.filter((row) => store.hasLabel(row)));
  }
  store.ensureSelection();
  focusCurrentCard();
  refill();
}

/** Turn on the modes that were on before the tab was reloaded. */
function restoreModes() {
  for (const mode of [GRID_MODE, BLIND_MODE]) {
    if (sessionStorage.getItem(mode)) {
      toggleMode(mode);
    }
  }
}

async function downloadResults() {
  const answer = await server.call("results");
  downloadCsv("results.csv", answer.csv);
}

/** Run an action when a button is clicked. The card gets the focus back, so that Enter labels again. */
function connectButton(id, action) {
  byId(id).addEventListener("click", () => {
    action();
    focusCurrentCard();
  });
}

function warnOfUnsavedLabels(event) {
  if (store.hasUnsavedChanges) {
    event.preventDefault();
  }
}

function releaseRows() {
  server.call("release").catch(() => {
    // The page is gone, so nobody can be told. The hold on its rows runs out by itself.
  });
}

function start() {
  store.on("change", showSaving);
  store.on("save", afterSave);
  store.on("error", (error) => showProblem(error.message));
  view.followSelection();

  view.listenForKeys(new Map(TOOLBAR.map(({ key, action }) => [key, action])), refill);
  for (const { id, action } of TOOLBAR) {
    connectButton(id, action);
  }
  connectButton("save-results", () => store.inTurn(downloadResults));
  connectSections(store, server, feed);

  addEventListener("beforeunload", warnOfUnsavedLabels);
  addEventListener("pagehide", releaseRows);
  setInterval(poll, POLL_MILLISECONDS);

  restoreModes();
  refill();
}

start();
