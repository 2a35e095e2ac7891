// A user who meets a warning or an error must find it in docs/troubleshooting.md.
import { readdirSync, readFileSync } from 'node:fs';
import ts from 'typescript';
import { expect, it } from 'vitest';

const page = readFileSync('docs/troubleshooting.md', 'utf8');
/** The quoted words in the first column of the tables. */
const quotes = Array.from(page.matchAll(/^\| (".*?") +\|/gm), ([, cell]) =>
  cell.slice(1, -1).split(/"(?:, then|,| or| …) "/),
).flat();

/** The literal text in a node, with sums of strings joined. */
function textOf(node: ts.Node) {
  if (ts.isStringLiteralLike(node) || ts.isTemplateLiteralToken(node)) return node.text;
  let text = '';
  node.forEachChild((child) => void (text += textOf(child)));
  return text;
}

function warningsIn(node: ts.Node, found: string[] = []) {
  if (ts.isCallExpression(node) && /\.(warn|warnOnce|error)$/.test(node.expression.getText()))
    found.push(node.arguments.map(textOf).join(''));
  node.forEachChild((child) => void warningsIn(child, found));
  return found;
}

const sources = readdirSync('lib', { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.ts'))
  .map((name) =>
    ts.createSourceFile(name, readFileSync(`lib/${name}`, 'utf8'), ts.ScriptTarget.Latest, true),
  );
const allText = sources.map(textOf).join('\n');

it('quotes every warning', () => {
  // A call with no words of its own passes on a message that was made elsewhere.
  const warnings = sources.flatMap((file) => warningsIn(file)).filter((text) => /\w \w/.test(text));
  expect(warnings.length).toBeGreaterThan(35);
  expect(warnings.filter((text) => !quotes.some((quote) => text.includes(quote)))).toEqual([]);
});

it('quotes nothing that the library does not say', () => {
  expect(quotes.filter((quote) => !allText.includes(quote))).toEqual([]);
});

it('lists the code of every error', () => {
  const source = readFileSync('lib/support/errors.ts', 'utf8');
  const codes = new Set(source.match(/HYBRID_CACHE_[A-Z_]+/g));
  expect(codes.size).toBe(8);
  expect([...codes].filter((code) => !page.includes(code))).toEqual([]);
});
