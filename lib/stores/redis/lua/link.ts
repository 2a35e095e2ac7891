/** A statement of the library's Lua: a line that is not indented, with the lines that continue it. */
const STATEMENT = /^\S.*(?:\n(?:[ ].*|end\b.*|(?=\n[ ])))*/gm;
const COMMENT = /^ *--.*\n/gm;
const DECLARATION = /^(?:local function|function|local) (\w+(?:, \w+)*)/;
const CONSTANTS = /^local ([A-Z_]+(?:, [A-Z_]+)*) = (\d+(?:, \d+)*)$/gm;
/** A string or a field, neither of which names a variable, or else a name. */
const WORD = /'[^'\n]*'|(?<!\.)\.\w+|\w+/g;

/**
 * The statements of `library` that `program` needs. Redis makes each of a script's functions anew
 * at each call, so a function costs time even if it does not run.
 */
export function usedBy(program: string, library: string): string {
  const used = new Set(program.match(WORD));
  const kept: string[] = [];
  // Lua declares a name before its use, so one pass from the end finds all.
  for (const statement of library.replace(COMMENT, '').match(STATEMENT)!.reverse()) {
    const declared = DECLARATION.exec(statement)?.[1].split(', ');
    if (declared && !declared.some((name) => used.has(name))) continue;
    kept.unshift(statement);
    for (const word of statement.match(WORD)!) used.add(word);
  }
  return `${kept.join('\n')}\n`;
}

/** Puts each `local NAME = 1` in the places that use it, so that no function has to capture it. */
export function inlineConstants(source: string): string {
  const values = new Map<string, string>();
  return source
    .replace(COMMENT, '')
    .replace(CONSTANTS, (_line, names: string, numbers: string) => {
      names.split(', ').forEach((name, index) => values.set(name, numbers.split(', ')[index]));
      return '';
    })
    .replace(WORD, (word) => values.get(word) ?? word);
}
