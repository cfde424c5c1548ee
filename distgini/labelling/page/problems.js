// What has gone wrong on the live page: answers that were not saved, and requests that failed.

import { byId, counted, setText, showText } from "../../report/page/dom.js";

const IDS_NAMED = 3;

function describeFailures(failures) {
  const ids = failures.slice(0, IDS_NAMED).map(({ row }) => row.id);
  if (failures.length > IDS_NAMED) {
    ids.push(`and ${counted(failures.length - IDS_NAMED, "other")}`);
  }
  const reasons = new Set(failures.map(({ error }) => error.message));
  return `Not saved. ${[...reasons].join(" ")} To answer again: ${ids.join(", ")}.`;
}

export class Problems {
  #store;
  #lastError; // of a request that saved nothing

  /** An answer that was not saved shows until its row is saved, or the user dismisses it. */
  constructor(store) {
    this.#store = store;
    store.on("change", () => this.#show());
    store.on("error", (error) => {
      this.#lastError = error;
      this.#show();
    });
    byId("dismiss").addEventListener("click", () => {
      this.#lastError = undefined;
      store.dismissFailures();
    });
  }

  /** Note that a route has answered, so that a message about it or about the connection goes. */
  noteAnswer(route) {
    if (this.#lastError?.cause || this.#lastError?.route === route) {
      this.#lastError = undefined;
    }
    for (const failure of this.#store.failures) {
      if (failure.error.cause) {
        failure.error = new Error("The connection was lost, and is back now.");
      }
    }
    this.#show();
  }

  #show() {
    const { failures, hasUnsavedChanges } = this.#store;
    const hasFailures = failures.length > 0;
    showText(byId("problem"), hasFailures ? describeFailures(failures) : this.#lastError?.message);
    byId("dismiss").hidden = byId("problem").hidden;
    byId("saved").classList.toggle("failed", hasFailures);
    if (hasFailures) {
      setText(byId("saved"), `${failures.length.toLocaleString("en")} not saved`);
    } else {
      setText(byId("saved"), hasUnsavedChanges ? "Saving…" : "All saved");
    }
  }
}
