// The live page shows one of three sections: the queue, the groups of mistakes, or the slices.

import { byId, focusCurrentCard } from "../../report/page/dom.js";

const SECTIONS = ["queue", "mistakes", "slices"];

/** Make the buttons work that lead to a section, and those that lead from a group or a slice to its rows. */
export function connectSections(store, server, feed) {
  async function loadGroups() {
    const answer = await server.call("groups");
    byId("groups").innerHTML = answer.groups;
  }

  async function loadSlices() {
    const answer = await server.call("slices");
    byId("slices").innerHTML = answer.slices;
  }

  function show(name) {
    for (const section of SECTIONS) {
      byId(section).hidden = section !== name;
      byId(`to-${section}`).ariaPressed = section === name;
    }
    if (name === "queue") {
      focusCurrentCard();
    } else if (name === "mistakes") {
      store.inTurn(loadGroups);
    } else {
      store.inTurn(loadSlices);
    }
  }

  function labelMore(focus, title) {
    store.inTurn(() => feed.focusOn(focus, title));
    show("queue");
  }

  for (const section of SECTIONS) {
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
