// Finding a name on the map from a part of it, in any case and with any punctuation.

const plain = (name) => name.normalize("NFKC").toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");

// The closest kind of match wins: the very name, the same letters, names that begin so, then those that hold them.
// Within a kind, an earlier group of names wins.
export function matches(typed, ...groups) {
  const wanted = plain(typed);
  const tests = [
    (name) => name === typed, (name) => plain(name) === wanted,
    (name) => plain(name).startsWith(wanted), (name) => plain(name).includes(wanted),
  ];
  const kinds = wanted ? tests : tests.slice(0, 1);
  return kinds.flatMap((test) => groups.map((names) => names.filter(test))).find((found) => found.length) ?? [];
}
