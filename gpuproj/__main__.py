from gpuproj.cli import main

raise SystemExit(main())
