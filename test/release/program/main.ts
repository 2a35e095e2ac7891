// An app that uses every export and option of the first release, and prints what it sees.
// It stands for code that users have written: if it has to change, so does theirs.
import 'reflect-metadata';
import { useDecorators } from './decorators.js';
import { useAsyncOptions, useEveryModuleOption, useOwnParts } from './modules.js';
import { useObservability } from './observability.js';
import { useRoutes } from './routes.js';
import { useCache, useLimits, useLocks } from './services.js';
import { useStores, useTestingTools } from './stores.js';

const [redis, nats, directory] = process.argv.slice(2);

await useEveryModuleOption();
await useOwnParts();
await useAsyncOptions();
await useCache();
await useLimits();
await useLocks();
await useDecorators();
await useRoutes();
await useObservability();
await useStores(redis, nats, directory);
await useTestingTools();
