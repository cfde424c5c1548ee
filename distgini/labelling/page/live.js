// The labelling server's page. It holds a few rows ahead, so that the next one shows without waiting.
const token = new URLSearchParams(location.search).get("token");
const tab = Math.random().toString(36).slice(2) + Date.now().toString(36);
const [AHEAD, PAGE, REMEMBERED] = [4, 24, 300];
const [UNSURE, SKIPPED] = ["cannot tell", "skipped"];
const values = new WeakMap(); // card → what the server has saved for it
const steps = []; // each step as pairs of a card and its value before
let like = null; // the group or the slice of which more is being labelled, as the server takes it
let requests = Promise.resolve(); // one at a time, so that the server gets labels in the order given
let unsaved = 0;

const isGrid = () => document.body.classList.contains("many");
const waiting = () => cards().filter((card) => !card.matches(".done"));
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const inTurn = (step) => (requests = requests.then(step).catch((error) => complain(error.message)));

async function ask(what, body = {}) {
  const options = { method: "POST", keepalive: what !== "next", body: JSON.stringify({ tab, ...body }) };
  const headers = { "Content-Type": "application/json", "X-Token": token };
  const answer = await fetch(`api/${what}`, { ...options, headers }).catch(() => {
    throw new Error("The server does not answer. Start distgini label again, and open its new address.");
  });
  const content = await answer.json();
  if (!answer.ok) throw new Error(content.error);
  if (content.status) showStatus(content.status);
  return content;
}

function complain(message) {
  byId("problem").textContent = message;
  byId("problem").hidden = !message;
}

function showMargin({ margin, sample, labels_needed: needed, labels_for_3_points: forThree }) {
  const more = (count) => `about ${count.toLocaleString("en")} more ${count === 1 ? "label" : "labels"}`;
  byId("margin").hidden = margin === undefined && forThree === undefined;
  byId("margin-progress").hidden = margin === undefined;
  if (margin !== undefined) {
    byId("margin-progress").value = needed ? sample / (sample + needed) : 1;
    byId("margin-note").textContent = needed
      ? `To know the accuracy to ±${margin} points: ${more(needed)}. Until then, every row is drawn at random.`
      : `The accuracy is known to ±${margin} points. From here on, the likeliest mistakes come first.`;
  } else if (forThree !== undefined) {
    byId("margin-note").textContent = `For ±3 points, restart with --margin 3, which takes ${more(forThree)}.`;
  }
}

function showStatus({ labelled, mistakes, recent, estimate, estimate_withheld: withheld, lost, changed }) {
  byId("labelled").textContent = labelled.toLocaleString("en");
  byId("found").textContent = mistakes.toLocaleString("en");
  byId("recent").textContent = recent ? `${Math.round(100 * recent.rate)}%` : "–";
  byId("recent-note").textContent = recent ? `were mistakes, of the last ${recent.of}` : "recent hit rate";
  byId("accuracy").textContent = withheld ? "–" : percent(estimate.accuracy);
  byId("interval").textContent = withheld ? "accuracy, not yet known" : `accuracy, ${estimate.accuracy_interval.map(percent).join(" to ")}`;
  showMargin(estimate ?? {});
  byId("withheld").textContent = withheld ?? "";
  byId("withheld").hidden = !withheld || !labelled;
  byId("changed").textContent = `Rows left out because they have changed or gone since the run: ${changed.toLocaleString("en")}. Rank the pool again to label them.`;
  byId("changed").hidden = !changed;
  const taken = waiting().filter((card) => lost.includes(Number(card.dataset.row)));
  if (taken.length) drop(taken); // this tab slept, and another has them now
}

function drop(unwanted) {
  unwanted.forEach((card) => card.remove());
  if (!current?.isConnected) select(waiting()[0]);
}

async function fill() {
  if (isGrid() && !waiting().length && !unsaved) cards().forEach((card) => card.classList.add("past"));
  const count = isGrid() ? PAGE - cards().length : AHEAD - waiting().length;
  if (count > 0) {
    const answer = await ask("next", { count, ...like, large: !isGrid() });
    byId("cards").insertAdjacentHTML("beforeend", answer.cards);
    if (!answer.like) setLike(null);
  }
  [...byId("cards").children].slice(0, -REMEMBERED).forEach((card) => card.remove());
  if (!current?.isConnected || current.matches(".past")) select(waiting()[0]);
  byId("finished").hidden = waiting().length > 0 || unsaved > 0;
  noteSeen();
}

function moved() {
  inTurn(fill);
}

/** Show the changes at once, but call them saved only once the server has. If it cannot, take them back. */
function change(changes) {
  for (const [card, value] of changes) mark(card, value), card.classList.add("saving");
  byId("saved").textContent = "Saving…";
  unsaved += 1;
  inTurn(async () => {
    const labels = changes.map(([card, value]) => ({
      row: Number(card.dataset.row),
      label: typeof value === "number" ? value : null,
      unsure: value === UNSURE,
      skip: value === SKIPPED,
    }));
    let saved = false;
    try {
      await ask("labels", { labels });
      changes.forEach(([card, value]) => values.set(card, value));
      saved = true;
      complain("");
    } catch (error) {
      for (const [card] of changes) mark(card, values.get(card)), card.classList.remove("past");
      select(changes[0][0]);
      complain(`Not saved. ${error.message}`);
    }
    changes.forEach(([card]) => card.classList.remove("saving"));
    unsaved -= 1;
    byId("saved").textContent = !saved ? "Not saved" : unsaved ? "Saving…" : "All saved";
    await fill();
  });
}

const shown = new WeakMap(); // card → its value as the page shows it, which undo returns to

function step(changes) {
  if (!changes.length) return;
  steps.push(changes.map(([card]) => [card, card.matches(".done") ? shown.get(card) : undefined]));
  changes.forEach(([card, value]) => shown.set(card, value));
  change(changes);
}

function label(value) {
  if (!current) return;
  const card = current;
  step([[card, value]]);
  const later = waiting().find((other) => card.compareDocumentPosition(other) & Node.DOCUMENT_POSITION_FOLLOWING);
  if (value !== undefined) select(later ?? waiting()[0]);
}

const seen = new WeakSet(); // the cards that have been on screen in the grid

/** Note the cards of which at least three quarters show between the toolbar and the window's bottom. */
function noteSeen() {
  if (!isGrid() || byId("queue").hidden || document.hidden) return;
  const top = Math.max(byId("toolbar").getBoundingClientRect().bottom, 0);
  for (const card of waiting()) {
    const box = card.getBoundingClientRect();
    const visible = Math.min(box.bottom, innerHeight) - Math.max(box.top, top);
    if (box.height && visible >= 0.75 * Math.min(box.height, innerHeight - top)) seen.add(card);
  }
}

/** Confirm the predictions of the cards that were on screen, and scroll the next ones into view. */
function confirmAll() {
  if (!isGrid() || isBlind()) return;
  noteSeen();
  step(waiting().filter((card) => seen.has(card)).map((card) => [card, likeliest(card)[0]]));
  const [next] = waiting();
  if (!next) return;
  scrollBy(0, next.getBoundingClientRect().top - byId("toolbar").offsetHeight - 12);
  select(next);
}

function undo() {
  const changes = steps.pop()?.filter(([card]) => card.isConnected);
  if (!changes?.length) return;
  for (const [card, value] of changes) shown.set(card, value), card.classList.remove("past");
  change(changes);
  select(changes[0][0]);
}

function toggle(name) {
  const on = document.body.classList.toggle(name);
  byId(name).ariaPressed = on;
  sessionStorage.setItem(name, on ? "on" : "");
  if (name === "many") cards().forEach((card) => card.classList.toggle("past", card.matches(".done")));
  select(current?.matches(".past") ? waiting()[0] : current);
  moved();
}

function setLike(focus, title) {
  like = focus;
  byId("like").hidden = focus === null;
  byId("like-title").textContent = title ?? "";
}

/** Give back the rows that were fetched ahead, and take those of a group or a slice, or the queue's again. */
function follow(focus, title) {
  inTurn(async () => {
    await ask("release");
    drop(waiting());
    cards().forEach((card) => card.classList.add("past"));
    setLike(focus, title);
    await fill();
  });
  showView("queue");
}

async function saveResults() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([(await ask("results")).csv], { type: "text/csv" }));
  link.download = "results.csv";
  link.click();
}

const VIEWS = ["queue", "mistakes", "slices"];

function showView(name) {
  for (const view of VIEWS) {
    byId(view).hidden = view !== name;
    byId(`to-${view}`).ariaPressed = view === name;
  }
  if (name === "queue") select(current);
  else if (name === "slices") inTurn(async () => (byId("slices").innerHTML = (await ask("slices")).slices));
  else inTurn(async () => (byId("groups").innerHTML = (await ask("groups")).groups));
}

const buttons = {
  undo: ["u", undo],
  skip: [" ", () => label(SKIPPED)],
  unsure: ["?", () => label(UNSURE)],
  all: ["a", confirmAll],
  many: ["g", () => toggle("many")],
  blind: ["h", () => data.blind || toggle("blind")],
};
for (const [id, [key, action]] of Object.entries(buttons)) {
  actions.set(key, action);
  byId(id).addEventListener("click", () => (action(), select(current)));
}
byId("save-results").addEventListener("click", () => (inTurn(saveResults), select(current)));
for (const view of VIEWS) byId(`to-${view}`).addEventListener("click", () => showView(view));
byId("unlike").addEventListener("click", () => follow(null));
byId("groups").addEventListener("click", ({ target }) => {
  if (target.dataset.group) follow({ like: Number(target.dataset.group) }, `Rows like “${target.closest(".group").querySelector("h3").textContent}”`);
});
byId("slices").addEventListener("click", ({ target }) => {
  if (target.dataset.slice) follow({ slice: Number(target.dataset.slice) }, `Rows with ${target.closest("tr").querySelector(".name").textContent}`);
});
addEventListener("scroll", noteSeen, { passive: true });
addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
addEventListener("pagehide", () => ask("release").catch(() => {}));
setInterval(() => unsaved || inTurn(() => ask("status").then(fill)), 2000);

for (const name of ["many", "blind"]) if (sessionStorage.getItem(name) && !document.body.matches(`.${name}`)) toggle(name);
moved();
