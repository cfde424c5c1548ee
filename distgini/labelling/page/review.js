// The list of all answers. It takes the queue's place in the store, so the same keys correct a label.

import { byId, counted, focusCurrentCard, isBlind, setText } from "../../report/page/dom.js";
import { CANNOT_TELL } from "../../report/page/store.js";
import { appendCards } from "./feed.js";

const ROWS_A_PAGE = 24;
const TYPING_MILLISECONDS = 250; // the pause after which a search begins

function setOptions(select, entries) {
  const chosen = select.value;
  const options = entries.map(([value, text]) => new Option(text, value));
  select.replaceChildren(select.options[0], ...options);
  select.value = entries.some(([value]) => value === chosen) ? chosen : "";
}

/** Return the `Query` of review.py that the form asks for. An option's value is JSON, or "" for any. */
function readQuery() {
  const chosen = (id) => (byId(id).value ? JSON.parse(byId(id).value) : null);
  return {
    show: byId("show").value,
    search: byId("search").value,
    label: chosen("with-label"),
    column: chosen("in-column"),
    value: chosen("with-value"),
  };
}

function asOptions(texts) {
  return texts.map((text) => [JSON.stringify(text), text]);
}

export class Review {
  #store;
  #server;
  #view;
  #valuesByColumn = new Map();
  #start = 0; // the position in the whole list of the first row that shows
  #total = 0;
  #searchTimer;

  constructor(store, server, view, classes) {
    this.#store = store;
    this.#server = server;
    this.#view = view;
    const labelOptions = classes.map((name, label) => [String(label), name]);
    setOptions(byId("with-label"), labelOptions);

    const form = byId("filters");
    form.addEventListener("input", ({ target }) => this.#changeFilter(target));
    form.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && !event.isComposing && event.target === byId("search")) {
        event.preventDefault();
        event.target.blur();
        focusCurrentCard();
      }
    });
    byId("newer").addEventListener("click", () => this.#turnPage(-1));
    byId("older").addEventListener("click", () => this.#turnPage(1));
  }

  /** Show the list in place of the queue, or the reverse. It must run in a turn of the store. */
  async setShown(isShown) {
    if (isShown !== this.#server.isReviewing) {
      this.#store.remove(this.#store.rows);
      this.#server.isReviewing = isShown;
      document.body.classList.toggle("reviewing", isShown);
      byId("finished").hidden = true;
      byId("paused").hidden = true;
      await this.#server.call("release");
    }
    if (isShown) {
      const answer = await this.#server.call("review_slices");
      this.#valuesByColumn = new Map(answer.columns);
      this.#offerFilters();
      await this.#load(0, readQuery());
    }
  }

  /** Offer the slices that have any answer, and no filter that would tell a hidden prediction. */
  #offerFilters() {
    const columns = [...this.#valuesByColumn.keys()].filter((name) => name !== "predicted" || !isBlind());
    setOptions(byId("in-column"), asOptions(columns));
    byId("in-column").hidden = columns.length === 0;
    this.#offerValues();
    for (const option of byId("show").querySelectorAll(".predicted")) {
      option.disabled = isBlind();
    }
    if (byId("show").selectedOptions[0].disabled) {
      byId("show").value = "all";
    }
  }

  #offerValues() {
    const values = this.#valuesByColumn.get(readQuery().column) ?? [];
    setOptions(byId("with-value"), asOptions(values));
    byId("with-value").hidden = values.length === 0;
  }

  #changeFilter(field) {
    this.#offerValues();
    clearTimeout(this.#searchTimer);
    const load = () => this.#store.inTurn(() => this.#load(0, readQuery()));
    if (field === byId("search")) {
      this.#searchTimer = setTimeout(load, TYPING_MILLISECONDS);
    } else {
      load();
    }
  }

  #turnPage(pages) {
    this.#store.inTurn(async () => {
      const start = this.#start + pages * ROWS_A_PAGE;
      if (start >= 0 && start < this.#total) {
        await this.#load(start);
      }
    });
  }

  /** Show a page of the list. Without a query, it is of the same list as before. */
  async #load(start, query) {
    if (!this.#server.isReviewing) {
      return;
    }
    setText(byId("listed"), "Searching…");
    const answer = await this.#server.call("review", { query, start, count: ROWS_A_PAGE });
    this.#start = start;
    this.#total = answer.total;
    this.#describe(answer.rows.length);

    this.#store.remove(this.#store.rows);
    const rows = appendCards(answer.cards, this.#view);
    const labels = rows.map((row, position) => ({
      row,
      label: answer.unsure[position] ? CANNOT_TELL : (answer.labels[position] ?? undefined),
    }));
    this.#store.add(rows, labels);
    this.#store.select(rows[0]);
  }

  #describe(nShown) {
    const [first, last] = [this.#start + 1, this.#start + nShown].map((place) => place.toLocaleString("en"));
    const range = `${first} to ${last} of ${counted(this.#total, "row")}`;
    setText(byId("listed"), this.#total > 0 ? range : "No row with an answer passes these filters.");
    byId("newer").disabled = this.#start === 0;
    byId("older").disabled = this.#start + nShown >= this.#total;
    byId("second-look").hidden = byId("show").value !== "second_look";
  }
}
