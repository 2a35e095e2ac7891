// Compiles the TypeScript examples in the README and the docs, those of the API reference included.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, join } from 'node:path';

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
  listProducts(query: { category?: string; page: number }): Promise<Product[]>;
  saveProduct(product: Product): Promise<Product>;
  query(sql: string, parameters: unknown[]): Promise<unknown>;
};
declare module 'passport-jwt';
declare class ConfigService { get(name: string): string | undefined }
`;

rmSync(OUT, { recursive: true, force: true });
mkdirSync(OUT, { recursive: true });
let examples = 0;
const pages = readdirSync('docs', { recursive: true, encoding: 'utf8' }).filter((name) =>
  name.endsWith('.md'),
);
for (const page of ['README.md', ...pages.map((name) => `docs/${name}`)]) {
  // In the reference, the other blocks are signatures.
  const block = page.startsWith('docs/api')
    ? /^#+ Example\n\n```ts\n(.*?)^```/gms
    : /^```ts\n(.*?)^```/gms;
  for (const [, code] of readFileSync(page, 'utf8').matchAll(block))
    writeFileSync(join(OUT, `${basename(page, '.md')}-${++examples}.ts`), `${code}\nexport {};\n`);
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
console.log(`${examples} examples ${status === 0 ? 'compile' : 'do not all compile'}.`);
process.exitCode = status === 0 && examples > 0 ? 0 : 1;
