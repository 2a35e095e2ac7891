// The direction of imports in lib/, types included. docs/architecture.md has the reasons.

/** A folder may import from the rows above its own. Folders in one row do not import each other. */
const ROWS = [
  ['support/'],
  ['node/'],
  ['scopes/'],
  ['values/', 'memory/'],
  ['protocol/'],
  ['remote/'],
  ['stores/'],
  ['cache/options/', 'limits/', 'locks/'],
  ['cache/entry/'],
  ['cache/l1/'],
  ['cache/l2/'],
  ['cache/read/', 'cache/write/'],
  ['cache/listing/'],
  ['cache/[^/]+$'],
  ['runtime/'],
  ['nest/core/'],
  ['nest/rate-limit/', 'nest/lock/'],
  ['nest/cache/'],
  ['nest/[^/]+$'],
  ['operations/', 'observability/', 'testing/', 'cls/', 'adapters/', 'postgres/', 'index\\.ts'],
];

const inLib = (folders) => folders.map((folder) => `^lib/${folder}`);

const downwards = ROWS.flatMap((row, index) =>
  row.map((folder) => ({
    name: 'imports-point-up',
    from: { path: inLib([folder]) },
    to: { path: '^lib/', pathNot: inLib([folder, ...ROWS.slice(0, index).flat()]) },
  })),
);

export default {
  forbidden: [
    { name: 'no-circles', from: {}, to: { circular: true } },
    ...downwards,
    {
      name: 'every-folder-has-a-row',
      from: { path: '^lib/', pathNot: inLib(ROWS.flat()) },
      to: {},
    },
    {
      name: 'only-the-runtime-picks-a-store',
      from: { path: '^lib/', pathNot: inLib(['stores/', 'runtime/', 'index\\.ts']) },
      to: { path: '^lib/stores/' },
    },
    {
      name: 'a-tracker-knows-no-cache',
      from: { path: '^lib/postgres/' },
      to: { path: '^lib/', pathNot: inLib(['postgres/', 'support/', 'node/', 'scopes/']) },
    },
    {
      name: 'only-nest-knows-nest',
      from: {
        path: '^lib/',
        pathNot: inLib(['nest/', 'operations/admin/', 'observability/', 'adapters/']),
      },
      to: { path: 'node_modules/@nestjs/' },
    },
  ].map((rule) => ({ ...rule, severity: 'error' })),
  options: {
    tsPreCompilationDeps: true,
    doNotFollow: { path: 'node_modules' },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'default'] },
  },
};
