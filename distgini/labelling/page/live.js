// The script of the page that `distgini label` serves. The server hands out its rows and keeps its labels.

import { byId, downloadCsv, focusCurrentCard, isBlind, pageData, showHint } from "../../report/page/dom.js";
import { createEditor } from "../../report/page/editors/choose.js";
import { QueueView } from "../../report/page/queue_view.js";
import { CANNOT_TELL, SKIPPED, Store } from "../../report/page/store.js";
import { Feed } from "./feed.js";
import { confirmSeenRows, isGrid } from "./grid.js";
import { showStatus } from "./header.js";
import { Problems } from "./problems.js";
import { Review } from "./review.js";
import { connectSections } from "./sections.js";
import { Server } from "./server.js";
import { sharpenCurrentPicture } from "./sharp_picture.js";

const POLL_MILLISECONDS = 2000;

// A mode's name is a class of the body, the id of its button, and its key in sessionStorage.
const GRID_MODE = "many";
const BLIND_MODE = "blind";

const data = pageData();
const server = new Server(location.href, receiveStatus);
const store = new Store(server);
const problems = new Problems(store);
const editor = createEditor(data, giveLabel, () => view.mayChangeCurrent());
const view = new QueueView(store, editor);
const feed = new Feed(store, server, view);
const review = new Review(store, server, view, data.classes);
let isInUse = true; // whether there was any input since the last poll
let isPolling = false;

const isInQueue = () => !server.isReviewing;
const hasCard = () => store.current !== undefined;

// The actions of the toolbar's buttons, by their ids. keyboard.js says what an action has.
const TOOLBAR = {
  undo: { key: "u", run: () => view.undo(), isOn: () => view.canUndo, needsNoCard: true },
  skip: { key: " ", run: skip, isOn: () => isInQueue() && hasCard() },
  unsure: { key: "?", run: () => view.mayLeaveCurrent() && giveLabel(CANNOT_TELL), isOn: hasCard },
  keep: { key: "k", run: keepLabel, isOn: () => !isInQueue() && hasCard() && store.hasLabel(store.current) },
  all: {
    key: "a",
    run: () => confirmSeenRows(store, view, editor),
    isOn: () => isInQueue() && isGrid() && !isBlind() && store.waiting.length > 0,
  },
  [GRID_MODE]: { key: "g", run: () => toggleMode(GRID_MODE), isOn: isInQueue, needsNoCard: true },
  // Under --blind, the page has no predictions to show.
  [BLIND_MODE]: { key: "h", run: () => toggleMode(BLIND_MODE), isOn: () => !data.blind, needsNoCard: true },
};

/** Label the current row, or clear its label. In the queue, a label leads on to a row that is waiting. */
function giveLabel(label) {
  if (view.labelCurrent(label) && label !== undefined && isInQueue()) {
    store.selectNextWaiting();
  }
}

/** Go on to another row. One that has an answer keeps it. */
function skip() {
  if (!view.mayLeaveCurrent()) {
    return;
  }
  if (store.hasLabel(store.current)) {
    store.selectNextWaiting();
  } else {
    giveLabel(SKIPPED);
  }
}

/** Give the current row's answer again, so that it is no longer offered for a second look. */
function keepLabel() {
  if (view.mayLeaveCurrent() && view.labelCurrent(store.labelOf(store.current))) {
    showHint("The label is kept.");
    store.move(1);
  }
}

function refill() {
  store.inTurn(() => feed.fill());
}

function receiveStatus(status, route) {
  showStatus(status, data.accuracyName);
  problems.noteAnswer(route);
  // While this tab was idle, the server may have given its rows to another.
  const lost = store.waiting.filter((row) => status.lost.includes(row.runIndex));
  if (lost.includes(store.current)) {
    view.gestures.noteSurprise();
    showHint("Another tab has taken that row.");
  }
  feed.isPaused ||= lost.length > 0 && !isInUse;
  store.remove(lost);
}

function noteUse() {
  isInUse = true;
  if (feed.isPaused) {
    feed.isPaused = false;
    refill();
  }
}

/** Ask for the newest figures. If the tab is in use, that also renews its hold on its rows. */
function poll() {
  if (store.hasUnsavedChanges || isPolling) {
    return; // the answer to the save does the same
  }
  isPolling = true;
  store.inTurn(async () => {
    const idle = !isInUse;
    isInUse = false;
    try {
      await server.call("status", { idle });
      await feed.fill();
    } finally {
      isPolling = false;
    }
  });
}

/** Use sessionStorage, which a browser may deny to a page in a frame. */
function withSessionStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

function toggleMode(mode) {
  const isOn = document.body.classList.toggle(mode);
  byId(mode).ariaPressed = isOn;
  withSessionStorage((storage) => storage.setItem(mode, isOn ? "on" : ""));
  view.drawCards();
  if (!isInQueue()) {
    store.inTurn(() => review.setShown(true)); // whose filters depend on whether predictions show
    return;
  }
  if (mode === GRID_MODE) {
    store.moveToPast(store.queue.filter((row) => store.hasLabel(row)));
  }
  store.ensureSelection();
  focusCurrentCard();
  enableButtons();
  view.refresh();
  sharpenCurrentPicture(server);
  refill();
}

async function downloadResults() {
  const answer = await server.call("results");
  downloadCsv("results.csv", answer.csv);
}

function enableButtons() {
  for (const [id, { isOn }] of Object.entries(TOOLBAR)) {
    byId(id).disabled = !isOn();
  }
}

/** Make the toolbar's buttons work. The card gets the focus back, so that Enter labels again. */
function connectToolbar() {
  for (const [id, { key, run, isOn }] of Object.entries(TOOLBAR)) {
    byId(id).querySelector("kbd").dataset.key = key;
    byId(id).addEventListener("click", () => {
      run();
      focusCurrentCard();
    });
    const isModeOn = withSessionStorage((storage) => storage.getItem(id)); // from before a reload
    if (isModeOn && isOn()) {
      run();
    }
  }
  store.on("change", enableButtons);
  store.on("select", enableButtons);
  byId("cards").addEventListener("edit", enableButtons);
}

function warnOfUnsavedLabels(event) {
  if (store.hasUnsavedChanges || store.failures.length > 0) {
    event.preventDefault();
  }
}

function releaseRows() {
  server.call("release").catch(() => {
    // The page is gone, so nobody can be told. The hold on its rows runs out by itself.
  });
}

function start() {
  store.on("save", () => feed.fill());
  view.followSelection();
  store.on("select", () => void sharpenCurrentPicture(server));
  byId("cards").addEventListener("edit", () => sharpenCurrentPicture(server));
  view.listenForKeys(new Map(Object.values(TOOLBAR).map((action) => [action.key, action])), refill);
  connectToolbar();
  connectSections({ store, server, view, feed, review });
  byId("save-results").addEventListener("click", () => store.inTurn(downloadResults));

  for (const type of ["keydown", "pointerdown", "pointermove", "wheel"]) {
    addEventListener(type, noteUse, { passive: true });
  }
  addEventListener("beforeunload", warnOfUnsavedLabels);
  addEventListener("pagehide", releaseRows);
  setInterval(poll, POLL_MILLISECONDS);
  refill();
}

start();
byId("not-started").remove();
