// Which class a key or a typed text stands for.

const MAX_MATCHES = 8;
const DIGIT_COUNT = 10;

export function hasNumberAsName(classes) {
  return classes.some((name) => /^\d+$/.test(name));
}

/**
 * Return the key of each class, or an empty list if single keys will not do.
 *
 * A digit is a class's place in the list. But where names are numbers, 3 must mean the class named 3.
 */
export function digitKeys(classes) {
  if (classes.length > DIGIT_COUNT) {
    return [];
  }
  if (!hasNumberAsName(classes)) {
    return classes.map((_, index) => String(index));
  }
  const hasLongName = classes.some((name) => name.length > 1);
  return hasLongName ? [] : classes;
}

/** Grade how well a name fits a typed text, from 0 for the best. Return undefined if it does not fit. */
function gradeOf(name, typed) {
  const lowerName = name.toLowerCase();
  const text = typed.trim().toLowerCase();
  if (lowerName === text) {
    return name === typed ? 0 : 1;
  }
  if (lowerName.startsWith(text) || lowerName.includes(` ${text}`)) {
    return 2;
  }
  return lowerName.includes(text) ? 3 : undefined;
}

/**
 * Return the indexes of the first few classes whose names hold a typed text, in any case.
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
  return matches.slice(0, MAX_MATCHES).map((match) => match.index);
}
