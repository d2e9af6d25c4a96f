import numpy as np, pandas as pd
from scipy import special, stats
def sample(rng, family, structure, G, m, base, discrete):
    sizes = np.full(G, m) if m>0 else rng.integers(1,-m+1,G)
    M=sizes.max()
    lag=np.abs(np.subtract.outer(np.arange(M),np.arange(M)))
    R=0.6**lag if structure=="ar1" else np.where(lag,0.5,1)
    z=rng.standard_normal((G,M))@np.linalg.cholesky(R).T
    g,t=np.nonzero(np.arange(M)<sizes[:,None]); z=z[g,t]
    arm=(g%2)*1.; x=t/M if discrete else rng.standard_normal(len(g))
    eta=base+.4*arm+.3*x; u=special.ndtr(z)
    y={"binomial":lambda:(u<special.expit(eta))*1.,"poisson":lambda:stats.poisson.ppf(u,np.exp(eta)),"gamma":lambda:np.exp(eta)*special.gammaincinv(2,u)/2,"quasigaussian":lambda:eta+z}[family]()
    return pd.DataFrame(dict(y=y,x=x,arm=arm,g=g,t=t))
