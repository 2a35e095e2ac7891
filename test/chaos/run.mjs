// npm run chaos -- [--seconds 300] [--seed 1] [--cluster | --managed | --postgres [--release 0.3.0]]
await import(process.argv.includes('--postgres') ? './postgres/run.mjs' : './redis.mjs');
