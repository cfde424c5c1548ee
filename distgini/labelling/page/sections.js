// The live page shows one of four sections: the queue, the review, the groups of mistakes, or the slices.

import { byId, focusCurrentCard } from "../../report/page/dom.js";

// For each section, the id of the element that shows it. The review uses the queue's cards and toolbar.
const SECTIONS = { queue: "queue", review: "queue", mistakes: "mistakes", slices: "slices" };

/** Make the buttons work that lead to a section, and those that lead from a group or a slice to its rows. */
export function connectSections({ store, server, view, feed, review }) {
  /** Show a section's figures once the labels so far are saved. Later saves do not wait for them. */
  async function load(route, element) {
    element.textContent = "Working it out…";
    await store.inTurn(() => {});
    try {
      element.innerHTML = (await server.call(route))[route];
    } catch (error) {
      element.textContent = error.message;
    }
  }

  async function showCards(isReview) {
    await review.setShown(isReview);
    await feed.fill();
    view.refresh();
    focusCurrentCard();
  }

  function show(name) {
    for (const [section, id] of Object.entries(SECTIONS)) {
      byId(id).hidden = id !== SECTIONS[name];
      byId(`to-${section}`).ariaPressed = section === name;
    }
    if (name === "mistakes") {
      load("groups", byId("groups"));
    } else if (name === "slices") {
      load("slices", byId("slices"));
    } else {
      store.inTurn(() => showCards(name === "review"));
    }
  }

  function labelMore(focus, title) {
    store.inTurn(async () => {
      await review.setShown(false);
      await feed.focusOn(focus, title);
    });
    show("queue");
  }

  for (const section of Object.keys(SECTIONS)) {
    byId(`to-${section}`).addEventListener("click", () => show(section));
  }
  byId("groups").addEventListener("click", ({ target }) => {
    if (target.dataset.group) {
      const name = target.closest(".group").querySelector("h3").textContent;
      labelMore({ like: Number(target.dataset.group) }, `Rows like “${name}”`);
    }
  });
  byId("slices").addEventListener("click", ({ target }) => {
    if (target.dataset.slice) {
      const name = target.closest("tr").querySelector(".name").textContent;
      labelMore({ slice: Number(target.dataset.slice) }, `Rows with ${name}`);
    }
  });
  byId("unlike").addEventListener("click", () => labelMore(null));
}
