// Finding a name on the map from a part of it, in any case and with any punctuation.

const plain = (name) => name.normalize("NFKC").toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");

// The closest kind of match wins: the very name, the same letters, names that begin so, then those that hold them.
export function matches(typed, names) {
  const wanted = plain(typed);
  const tests = [
    (name) => name === typed, (name) => plain(name) === wanted,
    (name) => plain(name).startsWith(wanted), (name) => plain(name).includes(wanted),
  ];
  return (wanted ? tests : tests.slice(0, 1)).map((test) => names.filter(test)).find((found) => found.length) ?? [];
}
