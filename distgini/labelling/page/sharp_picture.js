// Pictures come scaled down. Once the current one is shown larger than that, this fetches a sharp one.

import { currentCard, showHint } from "../../report/page/dom.js";

const MOST_STRETCH = 1.3; // that passes unnoticed

const asked = new WeakSet();

export async function sharpenCurrentPicture(server) {
  const card = currentCard();
  const image = card?.querySelector(".picture img");
  if (!image?.complete || asked.has(image)) {
    return;
  }
  const isScaledDown = image.naturalWidth < Number(image.dataset.width);
  if (isScaledDown && image.clientWidth > MOST_STRETCH * image.naturalWidth) {
    asked.add(image);
    try {
      image.src = (await server.call("picture", { row: Number(card.dataset.row) })).picture;
    } catch (error) {
      showHint(`No sharper picture came. ${error.message}`);
    }
  }
}
