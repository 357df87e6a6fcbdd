def screen(*a): raise NotImplementedError
def beyond_threshold(*a): raise NotImplementedError
