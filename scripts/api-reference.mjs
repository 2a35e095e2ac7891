// Writes docs/api from the TSDoc of every entry point. With --check, fails if that is out of date.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { Application } from 'typedoc';

const isCheck = process.argv.includes('--check');
const out = isCheck ? '.cache/api' : 'docs/api';
const { paths } = JSON.parse(readFileSync('tsconfig.json', 'utf8')).compilerOptions;

const app = await Application.bootstrapWithPlugins({
  entryPoints: Object.values(paths).flat(),
  tsconfig: 'tsconfig.build.json',
  plugin: ['typedoc-plugin-markdown'],
  name: 'API reference',
  out,
  readme: 'none',
  router: 'module',
  groupOrder: ['Functions', 'Classes', '*'],
  disableSources: true,
  excludeInternal: true,
  excludePrivate: true,
  excludeExternals: true,
  hidePageHeader: true,
  useCodeBlocks: true,
  useHTMLAnchors: true,
  parametersFormat: 'table',
  propertiesFormat: 'table',
  typeDeclarationFormat: 'table',
  tableColumnSettings: { hideInherited: true, hideModifiers: true, hideOverrides: true },
  validation: { notDocumented: true, notExported: false },
  // These only shape a type.
  intentionallyNotDocumented: [
    'nestjs-hybrid-cache.OfRequest.__type.read',
    'nestjs-hybrid-cache.FromRequest.__type.read',
    'nestjs-hybrid-cache.Lock.[asyncDispose]',
    'nestjs-hybrid-cache/cls.withCacheTransactions.Adapter.__type.optionsFactory',
    'nestjs-hybrid-cache/postgres.PrismaExtension.query.__type.$allOperations',
  ],
  requiredToBeDocumented: ['Class', 'Function', 'Method', 'Variable'],
});
const project = await app.convert();
if (project) {
  app.validate(project);
  await app.generateOutputs(project);
}
if (app.logger.hasErrors() || app.logger.hasWarnings()) process.exit(1);
try {
  if (isCheck) execFileSync('diff', ['-rq', 'docs/api', out], { stdio: 'inherit' });
} catch {
  console.error('docs/api is out of date. Run `npm run docs:api`.');
  process.exit(1);
}
