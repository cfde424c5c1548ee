// The calls to `distgini label`, which is also where the live page's store saves.
//
// A row is `{ runIndex }`. The server tells tabs apart by a random name, and never gives a row to two.

import { CANNOT_TELL, isSetAside, SKIPPED } from "../../report/page/store.js";

const NO_ANSWER =
  "The server does not answer. If it has stopped, start distgini label again, and open its new address.";
const SECONDS_TO_SAVE = 30; // after which a save counts as lost
const LONGEST_TO_KEEP_ALIVE = 16_000; // characters; a browser refuses such requests past 64 KB together
const SLOW_ROUTES = ["groups", "slices", "results", "review"];

/** Turn a change of the store into a `Change` of session.py. */
function asRequest({ row, label }) {
  const isRealLabel = label !== undefined && !isSetAside(label);
  return {
    row: row.runIndex,
    label: isRealLabel ? label : null,
    unsure: label === CANNOT_TELL,
    skip: label === SKIPPED,
  };
}

export class Server {
  /** Whether labels are being given in the list of all answers, and not in the queue. */
  isReviewing = false;

  #address;
  #onStatus;
  #tab = Math.random().toString(36).slice(2) + Date.now().toString(36);

  /** `address` is the page's own, with the token. `onStatus` gets each answer's status, and its route. */
  constructor(address, onStatus) {
    this.#address = new URL(address);
    this.#onStatus = onStatus;
  }

  /**
   * Call one of the server's routes and return its answer.
   *
   * An error has a message for the user, and the `route` that refused or, if none answered, a `cause`.
   */
  async call(route, fields = {}) {
    const { isOk, answer } = await this.#post(route, fields);
    if (!isOk) {
      throw Object.assign(new Error(answer.error), { route });
    }
    this.#onStatus(answer.status, route);
    return answer;
  }

  /** Save changes, and return them once the server has them on its disk. */
  async save(changes) {
    await this.call("labels", { labels: changes.map(asRequest), in_review: this.isReviewing });
    return changes;
  }

  async #post(route, fields) {
    const body = JSON.stringify({ tab: this.#tab, ...fields });
    try {
      const response = await fetch(new URL(`api/${route}`, this.#address), {
        method: "POST",
        headers: { "Content-Type": "application/json", "X-Token": this.#address.searchParams.get("token") },
        body,
        // A request goes through even if the tab closes meanwhile, but a closed tab needs no more rows.
        keepalive: route !== "next" && body.length <= LONGEST_TO_KEEP_ALIVE,
        // The saves wait their turn behind a poll or a fetch, so those must end too.
        signal: SLOW_ROUTES.includes(route) ? null : AbortSignal.timeout(1000 * SECONDS_TO_SAVE),
      });
      return { isOk: response.ok, answer: await response.json() };
    } catch (error) {
      throw new Error(NO_ANSWER, { cause: error });
    }
  }
}
