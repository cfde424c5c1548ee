// The changes to one row's boxes or spans, from the first until they are saved, and again if that is undone.
//
// A list of regions is never changed in place, so a region that nobody touches keeps its exact coordinates.

import { fullLabel, readLabel } from "./region_labels.js";

const DROPPED = null; // a step that goes back to where the edit began

export class RegionEdit {
  /** The regions from which an edit begins while the row has no full label. */
  proposed = [];

  #label;
  #labelled; // the regions of that label, if it is a full one
  #steps = []; // the regions after each change
  #saves = []; // each with its `label`, the label `before` it, and its `steps`

  get regions() {
    return this.#steps.at(-1) ?? this.#labelled ?? this.proposed;
  }

  get hasFullLabel() {
    return this.#labelled !== undefined;
  }

  /** Whether there are changes that no label holds. They count even if they have led back to the proposal. */
  get isUnsaved() {
    const last = this.#steps.at(-1);
    return Boolean(last) && !(this.hasFullLabel && fullLabel(last) === fullLabel(this.#labelled));
  }

  get canUndo() {
    return this.#steps.length > 0;
  }

  change(regions) {
    this.#steps.push(regions);
  }

  /** Put a region in the place of another. With `isContinued`, one undo takes back the last change too. */
  replace(old, region, isContinued = false) {
    const regions = this.regions.map((other) => (other === old ? region : other));
    if (isContinued) {
      this.#steps.pop();
    }
    this.change(regions);
  }

  remove(region) {
    this.change(this.regions.filter((other) => other !== region));
  }

  undo() {
    this.#steps.pop();
  }

  /** Drop the changes. Undo brings them back. */
  drop() {
    this.#steps.push(DROPPED);
  }

  /** Let the changes that were saved stay gone when the label is cleared. */
  forgetSaves() {
    this.#saves = [];
  }

  /** Take in the row's label. If a save was undone or has failed, its changes return as unsaved ones. */
  noteLabel(label) {
    if (label === this.#label) {
      return;
    }
    const [before, lastSave, wasUnsaved] = [this.#label, this.#saves.at(-1), this.isUnsaved];
    this.#label = label;
    this.#labelled = readLabel(label).regions;
    if (!wasUnsaved) {
      const isTakenBack = lastSave && lastSave.label === before && lastSave.before === label;
      this.#steps = isTakenBack ? this.#saves.pop().steps : [];
    } else if (!this.isUnsaved) {
      this.#saves.push({ label, before, steps: this.#steps });
      this.#steps = [];
    }
  }
}
