// Which class a key or a typed text stands for.

const DIGIT_COUNT = 10;
const ACCENTS = /[\u0300-\u036f]/g;
const SEPARATORS = /[\s_-]+/;
const BEGINS_A_WORD = 2; // a grade

export function hasNumberAsName(classes) {
  return classes.some((name) => /^\d+$/.test(name));
}

/**
 * Return the key of each class, or an empty list if single keys will not do.
 *
 * A digit is a class's place in the list. But where names are numbers, 3 must mean the class named 3.
 * Where a longer name begins with a digit, as "2 stars" does, a digit must begin to type it.
 */
export function digitKeys(classes) {
  if (classes.length > DIGIT_COUNT || classes.some((name) => /^\d./.test(name))) {
    return [];
  }
  if (!hasNumberAsName(classes)) {
    return classes.map((_, index) => String(index));
  }
  const hasLongName = classes.some((name) => name.length > 1);
  return hasLongName ? [] : classes;
}

/** Split a name into words, in lower case and without accents. Underscores and hyphens count as spaces. */
function wordsOf(name) {
  const plain = name.normalize("NFD").replace(ACCENTS, "").toLowerCase();
  return plain.split(SEPARATORS).filter((word) => word !== "");
}

/** Grade how well a name fits a typed text, from 0 for the best. Return undefined if it does not fit. */
function gradeOf(name, typed) {
  if (name === typed) {
    return 0;
  }
  const words = wordsOf(name);
  const text = wordsOf(typed).join("");
  if (text === "") {
    return name.includes(typed.trim()) ? BEGINS_A_WORD : undefined; // a name may be as short as "-"
  }
  if (words.join("") === text) {
    return 1;
  }
  if (words.some((_, position) => words.slice(position).join("").startsWith(text))) {
    return BEGINS_A_WORD;
  }
  return words.join("").includes(text) ? BEGINS_A_WORD + 1 : undefined;
}

/** Return whether a text in lower case is the whole name of any class. */
export function isAName(classes, text) {
  return classes.some((name) => name.toLowerCase() === text);
}

/** Return whether a typed text is the start of any word of a class's name. */
export function beginsAName(classes, typed) {
  return classes.some((name) => gradeOf(name, typed) <= BEGINS_A_WORD);
}

/**
 * Return the indexes of the classes whose names hold a typed text, whatever its case, spaces and underscores.
 *
 * The exact name comes first, then names with a word that begins with the text, and then the rest.
 * Among equals, the classes of `likeliest` lead, in its order.
 */
export function findClasses(classes, typed, likeliest) {
  const matches = [];
  for (const [index, name] of classes.entries()) {
    const grade = gradeOf(name, typed);
    if (grade !== undefined) {
      const place = likeliest.includes(index) ? likeliest.indexOf(index) : likeliest.length;
      matches.push({ index, grade, place });
    }
  }
  matches.sort((one, other) => one.grade - other.grade || one.place - other.place);
  return matches.map((match) => match.index);
}
