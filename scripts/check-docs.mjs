// Compiles the TypeScript examples in the README and the docs, and checks the links between pages.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join } from 'node:path';

const OUT = '.cache/docs';
/** What the examples take for granted. */
const AMBIENT = `
declare const cache: import('nestjs-hybrid-cache').CacheService;
declare const limiter: import('nestjs-hybrid-cache').RateLimitService;
declare const locks: import('nestjs-hybrid-cache').LockService;
interface Product { id: number; category: string; stock: number; draft: boolean; updatedAt: Date }
declare const db: {
  findProduct(id: number, options?: { signal?: AbortSignal; ifNewerThan?: Date }): Promise<Product>;
  findProducts(ids: number[]): Promise<Product[]>;
  saveProduct(product: Product): Promise<Product>;
  query(sql: string, parameters: unknown[]): Promise<unknown>;
};
declare class ConfigModule {}
declare class ConfigService { get(name: string): string | undefined }
`;

const anchorsOf = (page) =>
  Array.from(readFileSync(page, 'utf8').matchAll(/^#+ (.+)$/gm), ([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

rmSync(OUT, { recursive: true, force: true });
mkdirSync(OUT, { recursive: true });
let [examples, broken] = [0, 0];
for (const page of [
  'README.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]) {
  const text = readFileSync(page, 'utf8');
  for (const [, code] of text.matchAll(/^```ts\n(.*?)^```/gms)) {
    writeFileSync(join(OUT, `${basename(page, '.md')}-${++examples}.ts`), `${code}\nexport {};\n`);
  }
  for (const [link, path, anchor] of text.matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
    const target = path ? join(dirname(page), path) : page;
    if (existsSync(target) && (!anchor || anchorsOf(target).includes(anchor))) continue;
    console.error(`${page}: broken link ${link.slice(1)}`);
    broken++;
  }
}
writeFileSync(join(OUT, 'ambient.d.ts'), AMBIENT);
// With no `paths`, the examples are checked against the built package.
const compilerOptions = { noUnusedLocals: false, noUnusedParameters: false, paths: {} };
writeFileSync(
  join(OUT, 'tsconfig.json'),
  JSON.stringify({ extends: '../../tsconfig.json', compilerOptions, include: ['.'] }),
);
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const { status } = spawnSync(process.execPath, [tsc, '-p', OUT], { stdio: 'inherit' });
console.log(
  `${examples} examples ${status === 0 ? 'compile' : 'do not all compile'}, and ${broken} links are broken.`,
);
process.exitCode = status === 0 && broken === 0 && examples > 0 ? 0 : 1;
