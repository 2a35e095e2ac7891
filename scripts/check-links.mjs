// Checks the links between the pages of a checkout, or of an installed package.
// node scripts/check-links.mjs [folder]
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const root = process.argv[2] ?? '.';
const pages = [
  ...readdirSync(root),
  ...readdirSync(join(root, 'docs'), { recursive: true }).map((name) => join('docs', name)),
]
  .filter((name) => name.endsWith('.md'))
  .map((name) => join(root, name));

/** As GitHub makes them: a title that comes again gets a number. */
function anchorsOf(page) {
  const text = readFileSync(page, 'utf8');
  const anchors = new Set(Array.from(text.matchAll(/<a id="([^"]+)"/g), ([, id]) => id));
  const uses = new Map();
  for (const [, title] of text.matchAll(/^#+ (.+)$/gm)) {
    const anchor = title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
    const earlier = uses.get(anchor) ?? 0;
    uses.set(anchor, earlier + 1);
    anchors.add(earlier === 0 ? anchor : `${anchor}-${earlier}`);
  }
  return anchors;
}

const anchors = new Map(pages.map((page) => [page, anchorsOf(page)]));
let broken = 0;
for (const page of pages) {
  const links = readFileSync(page, 'utf8').matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g);
  for (const [link, path, anchor] of links) {
    const target = path ? join(dirname(page), path) : page;
    if (existsSync(target) && (!anchor || anchors.get(target)?.has(anchor))) continue;
    console.error(`${page}: broken link ${link.slice(1)}`);
    broken++;
  }
}
console.log(`${broken} links are broken in ${pages.length} pages.`);
process.exitCode = broken === 0 ? 0 : 1;
